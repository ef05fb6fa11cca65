#include "stats/census.hpp"

#include "cache/lifecycle.hpp"
#include "cache/private_cache.hpp"
#include "cache/shared.hpp"
#include "heap/arenas.hpp"
#include "heap/block.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"

namespace poolalloc::stats {
namespace {

using namespace cache;

// Private lists and the batches in chains.
template <typename Visit>
void for_each_batch(Tag tag, Visit visit) {
  const uint32_t arena = heap::arena_of(tag);
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (arena < cache->arenas) visit(Batch(cache->list(tag).get()));
  }
  for (const BatchPool& pool : pools_of(arena)) {
    if (!pool.may_hold(heap::class_of(tag))) continue;
    pool.for_each(heap::class_of(tag), [&](uint64_t word) { visit(Batch(word)); });
  }
}

void count_arena(uint32_t index, Census& census) {
  heap::Arena& arena = heap::arena(index);
  Census::Node& node = census.nodes[index];
  size_t span_bytes = 0;
  size_t purged = 0;
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    const heap::ClassInfo& info = heap::kClasses[c];
    const heap::SpanTotals totals = arena.totals(c);
    if (totals.spans == 0) continue;
    size_t free_blocks = totals.free_blocks;
    for_each_batch(heap::make_tag(index, c), [&](Batch batch) { free_blocks += batch.count(c); });
    const size_t in_use = excess(totals.spans * info.span_blocks, free_blocks) * info.bytes;
    const size_t cached = excess(free_blocks * info.bytes, totals.purged_bytes);
    census.classes[c - heap::kFirstClass].in_use += in_use;
    census.classes[c - heap::kFirstClass].cached += cached;
    census.classes[c - heap::kFirstClass].spans += totals.spans;
    const size_t in_caches = (free_blocks - totals.free_blocks) * info.bytes;
    census.cached_block_bytes += in_caches;
    census.gap_bytes += excess(cached, in_caches);
    node.in_use += in_use;
    node.cached += cached;
    span_bytes += totals.spans * info.span_pages * heap::kPageBytes;
    purged += totals.purged_bytes;
  }
  const size_t cached_runs = arena.cached_run_bytes();
  const size_t used = excess(arena.pages.used_bytes(), cached_runs);
  const size_t idle = arena.pages.idle_bytes() + cached_runs;
  node.node = arena.pages.node();
  node.in_use += excess(used, span_bytes);
  node.cached += idle;
  node.resident += excess(used + idle, purged);
  census.in_use += node.in_use;
  census.cached += node.cached;
  census.resident += node.resident;
  census.free_page_bytes += idle;
  census.free_runs += arena.pages.free_run_count();

  for (const BatchPool& batches : pools_of(index)) {
    const pool::Counters counters = batches.counters();
    census.batches.head += counters.head;
    census.batches.stolen += counters.stolen;
    census.batches.victim += counters.victim;
    census.probes += counters.probes;
  }
}

const char* verify_batch(Tag tag, Batch batch) {
  const SizeClass size_class = heap::class_of(tag);
  heap::Arena& arena = heap::arena(heap::arena_of(tag));
  if (batch.room() > list_capacity(size_class)) return "a list has too much room";
  for (size_t left = batch.count(size_class); left != 0; --left) {
    const uintptr_t block = batch.first();
    if (heap::tag_at(block) != tag) return "a cached block has the wrong tag";
    if (heap::find_block(pointer_to(block)).start != block) return "a cached block is misplaced";
    if (arena.is_free(tag, block)) return "a block is both cached and in its span";
    batch.pop();
  }
  return batch.empty() ? nullptr : "a list is longer than its count";
}

}  // namespace

void take_census(Census& census) {
  census = {};
  census.no_rseq_reason = no_rseq_reason();
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    census.classes[c - heap::kFirstClass].block_size = heap::kClasses[c].bytes;
    census.classes[c - heap::kFirstClass].span_blocks = heap::kClasses[c].span_blocks;
  }
  census.direct_blocks = heap::direct_block_count();
  census.direct_bytes = heap::direct_block_bytes();
  census.nodes[0].in_use = census.nodes[0].resident = census.direct_bytes;
  census.node_count = heap::arena_count();
  for (uint32_t i = 0; i < census.node_count; ++i) count_arena(i, census);

  census.returned = heap::usage.returned();
  census.peak = std::max(heap::usage.peak(), census.resident);
  census.mapped = heap::usage.mapped();
  census.metadata = excess(census.resident, census.direct_bytes) / heap::kChunkBytes *
                    sizeof(heap::ChunkMetadata);
  census.batches.spans = uncached_span_batches.load(std::memory_order_relaxed);
  for (const PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    census.batches.spans += cache->span_batches.get();
  }
}

const char* verify() {
  size_t resident = heap::direct_block_bytes();
  for (uint32_t i = 0; i < heap::arena_count(); ++i) {
    heap::Arena& arena = heap::arena(i);
    const char* fault = arena.pages.verify();
    resident += arena.pages.used_bytes() + arena.pages.idle_bytes();
    for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd && fault == nullptr; ++c) {
      const Tag tag = heap::make_tag(i, c);
      const heap::SpanTotals totals = arena.totals(c);
      fault = arena.verify_spans(tag);
      size_t free_blocks = totals.free_blocks;
      for_each_batch(tag, [&](Batch batch) {
        if (fault == nullptr) fault = verify_batch(tag, batch);
        free_blocks += batch.count(c);
      });
      if (free_blocks > totals.spans * heap::kClasses[c].span_blocks) {
        fault = "more blocks are free than exist";
      }
      resident -= totals.purged_bytes;
    }
    if (fault != nullptr) return fault;
  }
  return resident == heap::usage.resident() ? nullptr : "the resident size is miscounted";
}

}  // namespace poolalloc::stats
