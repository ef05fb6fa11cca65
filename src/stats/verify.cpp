#include "stats/verify.hpp"

#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "stats/batches.hpp"

namespace poolalloc::stats {
namespace {

using namespace cache;
using namespace heap;

const char* verify_batch(SizeClass size_class, Batch batch) {
  if (batch.room() > batch.capacity()) return "a list has too much room";
  for (size_t left = batch.count(); left != 0; --left, batch.pop()) {
    const uintptr_t block = batch.first();
    if (block == 0) return "a list is shorter than its count";
    if (size_class >= kSmallEnd) {
      const Span& span = *pointer_to<Span>(block);
      if (span.state.get() == Span::State::kCached && span.size_class.get() == size_class) continue;
      return "a cached run is in use, or of the wrong class";
    }
    if (class_of(tag_at(block)) != size_class) return "a cached block has the wrong tag";
    if (find_block(pointer_to(block)).start != block) return "a cached block is misplaced";
    if (domain_at(block).spans[size_class].is_free(block)) {
      return "a block is both cached and in its span";
    }
  }
  return batch.empty() ? nullptr : "a list is longer than its count";
}

const char* verify_grants() {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    size_t bytes = 0;
    cache->for_each_list(
        [&](Tag tag) { bytes += Batch(cache->list(tag).get()).capacity() * class_bytes(tag); });
    if (bytes != cache->granted_bytes()) return "a cache's capacity is miscounted";
  }
  return nullptr;
}

}  // namespace

const char* verify(PageHeap& pages) {
  const Guard guard(pages.lock());
  const char* fault = nullptr;
  size_t used = 0;
  size_t backed = 0;
  size_t all_idle = 0;
  size_t run[2] = {};  // free and idle pages in a row, from the current one upwards
  uintptr_t above = 0;
  ChunkCursor cursor;
  pages.walk(cursor, [&](const Region& region, size_t index) {
    if (region.chunk_start(index + 1) != above) run[0] = run[1] = 0;
    above = region.chunk_start(index);
    size_t counts[2] = {};
    for (size_t page = (index + 1) * kChunkPages; page-- != index * kChunkPages;) {
      const PageBits& bits = region.bits[page / 64];
      const auto has = [&](uint64_t word) { return (word >> page % 64) % 2 != 0; };
      if (has(bits.dirty & ~bits.backed)) fault = "a dirty page is not resident";
      if (has(bits.free.get()) && region.tags[page / kTilePages].get() != 0) {
        fault = "a free page has a tag";
      }
      for (const bool idle : {false, true}) {
        size_t& length = run[idle ? 1 : 0];
        length = has(idle ? bits.idle() : bits.free.get()) ? std::min(length + 1, kMaxRunPages) : 0;
        counts[idle ? 1 : 0] += length != 0 ? 1 : 0;
        if (!pages.may_fit(region, index, idle ? Fit::kIdle : Fit::kFree, length) ||
            (page % kTilePages == 0 &&
             !pages.may_fit(region, index, idle ? Fit::kIdleTiles : Fit::kFreeTiles, length))) {
          fault = "a free run cannot be found";
        }
      }
    }
    const Chunk& chunk = region.chunks[index];
    if (counts[0] != chunk.free_pages.get() || counts[1] != chunk.idle_pages.get()) {
      fault = "a chunk's pages are miscounted";
    }
    used += chunk.pages.get() - counts[0];
    backed += backed_bytes(region.chunk_start(index), kChunkBytes);
    all_idle += counts[1];
    return fault == nullptr;
  });
  if (fault != nullptr) return fault;
  return used * kPageBytes == pages.used_bytes() && all_idle * kPageBytes == pages.idle_bytes() &&
                 backed == pages.backed_bytes.load()
             ? nullptr
             : "a page heap's pages are miscounted";
}

const char* verify(SpanSet& set, Tag tag) {
  const ClassInfo& info = kClasses[class_of(tag)];
  const Guard guard(set.lock());
  size_t totals[2] = {};
  for (const bool closed : {false, true}) {
    for (Span* span = set.list(closed).front(); span != nullptr; span = span->next) {
      size_t count = 0;
      for (size_t word = 0; word * 64 < info.span_blocks; ++word) {
        count += std::popcount(info.span_blocks <= 64 ? span->free_word : span->free_bits[word]);
      }
      if (count != span->free_blocks.get()) return "a span's free blocks are miscounted";
      if (count == 0 || count >= info.span_blocks) return "a full or empty span is listed";
      if (span->state.get() != (closed ? Span::State::kClosed : Span::State::kOpen)) {
        return "a span is on the wrong list";
      }
      for (uintptr_t tile = span->start; tile < span->end(); tile += kTileBytes) {
        if (tag_at(tile) != tag + (closed ? kClosed : 0) || span_at(tile).first != span) {
          return "a tile is mislabelled";
        }
      }
      totals[closed ? 1 : 0] += count;
    }
  }
  return totals[0] + totals[1] == set.free_blocks() && totals[1] == set.closed_blocks()
             ? nullptr
             : "a size class's free blocks are miscounted";
}

const char* verify() {
  size_t resident = direct_block_bytes();
  const char* fault = verify_grants();
  for_each_domain([&](Domain& domain) {
    for (PageHeap* pages : {&domain.huge_pages, &domain.small_pages}) {
      if (fault == nullptr) fault = verify(*pages);
      resident += pages->backed_bytes.load();
    }
    for (SizeClass c = kFirstClass; c < kSmallEnd && fault == nullptr; ++c) {
      fault = verify(domain.spans[c], make_tag(domain.node(), c));
    }
  });
  for_each_batch([&](uint32_t, SizeClass size_class, Batch batch) {
    if (fault == nullptr) fault = verify_batch(size_class, batch);
  });
  if (fault != nullptr) return fault;
  return resident == usage.resident() ? nullptr : "the resident size is miscounted";
}

}  // namespace poolalloc::stats
