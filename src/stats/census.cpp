#include "stats/census.hpp"

#include "cache/lifecycle.hpp"
#include "cache/private_cache.hpp"
#include "cache/shared.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"

namespace poolalloc::stats {
namespace {

using namespace cache;

// Calls visit(node, batch) for the private lists and the batches in chains. Blocks that one node
// has lent to another count for the borrower.
template <typename Visit>
void for_each_batch(SizeClass size_class, Visit visit) {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    for (uint32_t node = 0; node < std::min(cache->nodes, node_count()); ++node) {
      const Tag tag = heap::make_tag(node, size_class);
      visit(node, Batch(cache->list(tag).get()));
      if (size_class < heap::kSmallEnd) visit(node, Batch(cache->list(tag + heap::kClosed).get()));
    }
  }
  for_each_chained(
      size_class,
      [](void* context, uint32_t shard, Batch batch) {
        (*static_cast<Visit*>(context))(node_of_shard(shard), batch);
      },
      &visit);
}

// Leaves each node's `in_use` at what is handed out to the caches or the program.
void count_domain(heap::Domain& domain, Census& census) {
  Census::Node& node = census.nodes[domain.node()];
  size_t gaps = 0;
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
    const heap::ClassInfo& info = heap::kClasses[c];
    const size_t spans = domain.spans[c].span_count();
    const size_t free = std::min(domain.spans[c].free_blocks(), spans * info.span_blocks);
    Census::Class& counted = census.classes[c - heap::kFirstClass];
    counted.spans += spans;
    counted.in_use += (spans * info.span_blocks - free) * info.bytes;
    counted.cached += free * info.bytes;
    node.in_use += (spans * info.span_blocks - free) * info.bytes;
    gaps += free * info.bytes;
  }
  size_t backed = 0;
  for (heap::PageHeap* pages : {&domain.filled, &domain.sparse}) {
    const heap::PageHeap::Tally tally = pages->tally();
    backed += tally.backed_bytes;
    census.free_runs += tally.free_runs;
    census.metadata += tally.metadata_bytes;
  }
  const size_t idle = domain.idle_bytes() + domain.spare_bytes();
  // Pages in use that are not resident lie in the gaps, but for the ends of a few runs.
  gaps = excess(gaps, excess(domain.used_bytes() + domain.idle_bytes(), backed));
  node.node = domain.binding();
  node.in_use += excess(domain.large_bytes.load(std::memory_order_relaxed), domain.spare_bytes());
  node.cached += idle + gaps;
  node.resident += backed;
  census.gap_bytes += gaps;
  census.free_page_bytes += idle;
}

void count_caches(SizeClass size_class, Census& census) {
  const bool small = size_class < heap::kSmallEnd;
  const size_t bytes = heap::kClasses[size_class].bytes;
  size_t blocks = 0;
  for_each_batch(size_class, [&](uint32_t index, Batch batch) {
    Census::Node& node = census.nodes[std::min<size_t>(index, census.node_count - 1)];
    node.in_use = excess(node.in_use, batch.count() * bytes);
    node.cached += batch.count() * bytes;
    blocks += batch.count();
  });
  (small ? census.cached_block_bytes : census.free_page_bytes) += blocks * bytes;
  if (!small) return;
  Census::Class& counted = census.classes[size_class - heap::kFirstClass];
  counted.in_use = excess(counted.in_use, blocks * bytes);
  counted.cached += blocks * bytes;
}

const char* verify_batch(SizeClass size_class, Batch batch) {
  if (batch.room() > batch.capacity()) return "a list has too much room";
  for (size_t left = batch.count(); left != 0; --left, batch.skip()) {
    const uintptr_t block = batch.first();
    if (block == 0) return "a list is shorter than its count";
    if (size_class >= heap::kSmallEnd) {
      const heap::Span& span = *pointer_to<heap::Span>(block);
      if (span.state.get() == heap::Span::State::kCached && span.size_class.get() == size_class)
        continue;
      return "a cached run is in use, or of the wrong class";
    }
    if (heap::class_of(heap::tag_at(block)) != size_class)
      return "a cached block has the wrong tag";
    if (heap::find_block(pointer_to(block)).start != block) return "a cached block is misplaced";
    if (heap::domain_at(block).spans[size_class].is_free(block)) {
      return "a block is both cached and in its span";
    }
  }
  return batch.empty() ? nullptr : "a list is longer than its count";
}

const char* verify_grants() {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    size_t bytes = 0;
    for (Tag tag = 0; tag < heap::make_tag(std::min(cache->nodes, node_count()), 0); ++tag) {
      bytes += Batch(cache->list(tag).get()).capacity() * heap::class_bytes(tag);
    }
    if (bytes != cache->granted_bytes()) return "a cache's capacity is miscounted";
  }
  return nullptr;
}

}  // namespace

void take_census(Census& census) {
  census = {};
  census.no_rseq_reason = no_rseq_reason();
  census.direct_blocks = heap::direct_block_count();
  census.nodes[0].in_use = census.direct_bytes = heap::direct_usable_bytes();
  census.nodes[0].resident = heap::direct_block_bytes();
  census.node_count = node_count();
  heap::for_each_domain([&](heap::Domain& domain) { count_domain(domain, census); });

  // Which classes the gaps are in that are not resident is not known, so each gets its share.
  size_t all_gaps = 0;
  for (const Census::Class& counted : census.classes) all_gaps += counted.cached;
  const double resident_share =
      static_cast<double>(census.gap_bytes) / static_cast<double>(all_gaps + 1);
  for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
    Census::Class& counted = census.classes[c - heap::kFirstClass];
    counted.block_size = heap::kClasses[c].bytes;
    counted.span_blocks = heap::kClasses[c].span_blocks;
    if (census.gap_bytes != all_gaps) {
      counted.cached = static_cast<uint64_t>(static_cast<double>(counted.cached) * resident_share);
    }
  }
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) count_caches(c, census);
  for (size_t i = 0; i < census.node_count; ++i) {
    Census::Node& node = census.nodes[i];
    node.resident = std::max(node.resident, node.in_use + node.cached);
    census.in_use += node.in_use;
    census.cached += node.cached;
    census.resident += node.resident;
  }

  census.returned = heap::usage.returned();
  census.peak = std::max(heap::usage.peak(), census.resident);
  census.mapped = heap::usage.mapped();
  const pool::Counters counters = chain_counters();
  census.batches = {counters.head, counters.stolen, counters.victim,
                    uncached_span_batches.load(std::memory_order_relaxed)};
  census.probes = counters.probes;
  for (const PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    census.batches.spans += cache->span_batches.get();
  }
}

const char* verify() {
  size_t resident = heap::direct_block_bytes();
  const char* fault = verify_grants();
  heap::for_each_domain([&](heap::Domain& domain) {
    for (heap::PageHeap* pages : {&domain.filled, &domain.sparse}) {
      if (fault == nullptr) fault = pages->verify();
      resident += pages->tally().backed_bytes;
    }
    for (SizeClass c = heap::kFirstClass; c < heap::kSmallEnd && fault == nullptr; ++c) {
      fault = domain.spans[c].verify(heap::make_tag(domain.node(), c));
    }
  });
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    for_each_batch(c, [&](uint32_t, Batch batch) {
      if (fault == nullptr) fault = verify_batch(c, batch);
    });
  }
  if (fault != nullptr) return fault;
  return resident == heap::usage.resident() ? nullptr : "the resident size is miscounted";
}

}  // namespace poolalloc::stats
