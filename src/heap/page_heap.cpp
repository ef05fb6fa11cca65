// Taking and giving pages.
#include "heap/page_heap.hpp"

#include "heap/usage.hpp"

namespace poolalloc::heap {

uintptr_t PageHeap::take(size_t pages, size_t alignment, Source source) {
  // Look before locking: a growing heap finds nothing idle, time after time.
  if (source == Source::kIdle && idle_pages_.get() < pages) return 0;
  POOLALLOC_ASSERT(pages != 0 && pages <= kMaxRunPages && std::has_single_bit(alignment));
  {
    const BriefGuard guard(lock_);
    const uintptr_t start = take_fitting(pages, alignment, source == Source::kIdle);
    if (start != 0 || source != Source::kAny) return start;
  }
  return grow(pages, alignment);
}

uintptr_t PageHeap::take_fitting(size_t pages, size_t alignment, bool idle) {
  const size_t padded = pages + minus_or_zero(alignment, kTileBytes) / kPageBytes;
  const bool tiled = alignment > kPageBytes;
  const Fit fit = idle    ? (tiled ? Fit::kIdleTiles : Fit::kIdle)
                  : tiled ? Fit::kFreeTiles
                          : Fit::kFree;
  Region* region = nullptr;
  size_t found = kNoRun;
  bounds_.scan(fit, padded, region_count_.load(std::memory_order_relaxed), [&](size_t index) {
    return find_pages(*(region = regions_[index]), padded, fit, found);
  });
  if (found == kNoRun) return 0;
  const size_t first = align_up(found, alignment / kPageBytes);
  hand_out(*region, first, first + pages);
  return region->start() + first * kPageBytes;
}

bool PageHeap::take_at(uintptr_t start, size_t pages) {
  Region& region = region_at(start);
  const size_t first = page_index(start);
  const size_t end = first + pages;
  if (end > kRegionPages) return false;
  for (;;) {
    Claim claim{};
    {
      const BriefGuard guard(lock_);
      // Some of the last chunks may have yet to be mapped.
      const size_t chunk_end = divide_up(end, kChunkPages);
      size_t unmapped = chunk_end;
      while (unmapped * kChunkPages > first &&
             region.chunks[unmapped - 1].state.get() == Chunk::State::kUnmapped) {
        --unmapped;
      }
      uint64_t taken = 0;
      for_each_word(first, std::min(end, unmapped * kChunkPages),
                    [&](size_t i, uint64_t mask) { taken |= mask & ~region.bits[i].free.get(); });
      if (taken != 0) return false;
      if (unmapped == chunk_end) {
        hand_out(region, first, end);
        return true;
      }
      claim = claim_at(region, unmapped, chunk_end - unmapped);
    }
    const os::Placed placed = map_chunks(claim, claim.count * kChunkBytes);
    const BriefGuard guard(lock_);
    finish_mapping(claim, placed, claim.count * kChunkBytes);
    if (placed != os::Placed::kMapped) return false;
  }
}

void PageHeap::give(uintptr_t start, size_t pages) {
  Region& region = region_at(start);
  const size_t first = page_index(start);
  moved_by_thread += pages * kPageBytes;
  const BriefGuard guard(lock_);
  POOLALLOC_ASSERT(region.owner == this && pages <= used_pages_.get());
  used_pages_.subtract(pages);
  mark_free(region, first, first + pages);
}

void PageHeap::hand_out(Region& region, size_t first, size_t end) {
  mark_used(region, first, end);
  used_pages_.add(end - first);
  least_idle_[0] = std::min(least_idle_[0], idle_pages_.get());
  for (size_t index = first / kChunkPages; index * kChunkPages < end; ++index) {
    const Chunk& chunk = region.chunks[index];
    if (chunk.state.get() == Chunk::State::kHugePage && !chunk.unsplit.get()) {
      back_chunk(region, index);
    }
  }
}

void PageHeap::mark_used(Region& region, size_t first, size_t end) {
  size_t all_idle = 0;
  for_each_word(first, end, [&](size_t i, uint64_t mask) {
    PageBits& bits = region.bits[i];
    Chunk& chunk = region.chunks[i / kChunkWords];
    POOLALLOC_ASSERT((bits.free.get() & mask) == mask);
    const size_t idle = std::popcount(mask & bits.idle());
    chunk.free_pages.subtract(std::popcount(mask));
    chunk.idle_pages.subtract(idle);
    bits.free.set(bits.free.get() & ~mask);
    all_idle += idle;
  });
  POOLALLOC_ASSERT(lock_.held_by_caller() && all_idle <= idle_pages_.get());
  idle_pages_.subtract(all_idle);
}

void PageHeap::mark_free(Region& region, size_t first, size_t end) {
  size_t all_idle = 0;
  for_each_word(first, end, [&](size_t i, uint64_t mask) {
    PageBits& bits = region.bits[i];
    Chunk& chunk = region.chunks[i / kChunkWords];
    POOLALLOC_ASSERT((bits.free.get() & mask) == 0 && chunk.mapped());
    bits.free.set(bits.free.get() | mask);
    const size_t idle = std::popcount(mask & bits.idle());
    chunk.free_pages.add(std::popcount(mask));
    chunk.idle_pages.add(idle);
    all_idle += idle;
  });
  idle_pages_.add(all_idle);
  forget_bounds(region, first / kChunkPages, (end - 1) / kChunkPages);
  bounds_.forget(region.index);
}

// The first touch of a huge page makes all of it resident.
void PageHeap::back_chunk(Region& region, size_t index) {
  Chunk& chunk = region.chunks[index];
  size_t fresh = 0;
  for (size_t i = index * kChunkWords; i < (index + 1) * kChunkWords; ++i) {
    fresh +=
        std::popcount(~region.bits[i].backed.exchange(~uint64_t{0}, std::memory_order_relaxed));
  }
  count_backed(region, fresh, true);
  idle_pages_.add(chunk.free_pages.get() - chunk.idle_pages.get());
  chunk.idle_pages.set(chunk.free_pages.get());
  chunk.unsplit.set(true);
  chunk.was_huge.set(true);
  chunk.forks.set(fork_count.get());
  forget_bounds(region, index, index);
  bounds_.forget(region.index);
}

}  // namespace poolalloc::heap
