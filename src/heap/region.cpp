#include "heap/region.hpp"

#include "heap/page_heap.hpp"
#include "heap/usage.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

// All relaxed: the bits of a page pass from hand to hand with the page.

void count_backed(const Region& region, size_t pages, bool backed) {
  if (pages == 0) return;
  const size_t bytes = pages * kPageBytes;
  region.owner->backed_bytes.fetch_add(backed ? bytes : -bytes, std::memory_order_relaxed);
  backed ? usage.grew(bytes, region.owner) : usage.shrank(bytes);
}

void touch(uintptr_t start, size_t bytes) {
  PageBits* bits = region_at(start).bits;
  size_t fresh = 0;
  for_each_word(page_index(start), page_index(start + bytes - 1) + 1, [&](size_t i, uint64_t mask) {
    if ((mask & ~bits[i].dirty.load(std::memory_order_relaxed)) == 0) return;
    bits[i].dirty.fetch_or(mask, std::memory_order_relaxed);
    if ((mask & ~bits[i].backed.load(std::memory_order_relaxed)) == 0) return;
    fresh += std::popcount(mask & ~bits[i].backed.fetch_or(mask, std::memory_order_relaxed));
  });
  count_backed(region_at(start), fresh, true);
}

size_t backed_bytes(uintptr_t start, size_t bytes) {
  const PageBits* bits = region_at(start).bits;
  size_t backed = 0;
  for_each_word(page_index(align_up(start, os::page_size())),
                page_index(align_down(start + bytes, os::page_size())),
                [&](size_t i, uint64_t mask) {
                  backed += std::popcount(mask & bits[i].backed.load(std::memory_order_relaxed));
                });
  return backed * kPageBytes;
}

size_t purge(uintptr_t start, size_t bytes) {
  const uintptr_t from = align_up(start, os::page_size());
  const uintptr_t to = align_down(start + bytes, os::page_size());
  if (backed_bytes(start, bytes) == 0) return 0;
  for (const uintptr_t edge : {from, to}) {
    const uintptr_t inside = edge == to ? to - 1 : from;
    if (edge % kChunkBytes != 0 && smaller_huge_pages.get() &&
        region_at(from).chunks[chunk_index(inside)].was_huge.get()) {
      os::split_huge_page(inside);
    }
  }
  if (!os::purge(from, to - from)) return 0;
  PageBits* bits = region_at(from).bits;
  size_t backed = 0;
  for_each_word(page_index(from), page_index(to), [&](size_t i, uint64_t mask) {
    bits[i].dirty.fetch_and(~mask, std::memory_order_relaxed);
    backed += std::popcount(mask & bits[i].backed.fetch_and(~mask, std::memory_order_relaxed));
  });
  count_backed(region_at(from), backed, false);
  return backed * kPageBytes;
}

}  // namespace poolalloc::heap
