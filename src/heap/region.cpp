#include "heap/region.hpp"

#include <cstring>

#include "heap/usage.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

// All relaxed: the bits of a page pass from hand to hand with the page.

void touch(uintptr_t start, size_t bytes) {
  PageBits* bits = region_at(start).bits;
  size_t fresh = 0;
  for_each_word(page_index(start), page_index(start + bytes - 1) + 1, [&](size_t i, uint64_t mask) {
    if ((mask & ~bits[i].dirty.load(std::memory_order_relaxed)) == 0) return;
    bits[i].dirty.fetch_or(mask, std::memory_order_relaxed);
    if ((mask & ~bits[i].backed.load(std::memory_order_relaxed)) == 0) return;
    fresh += std::popcount(mask & ~bits[i].backed.fetch_or(mask, std::memory_order_relaxed));
  });
  if (fresh != 0) usage.grew(fresh * kPageBytes);
}

void clear(uintptr_t start, size_t bytes) {
  const uintptr_t base = align_down(start, 64 * kPageBytes);
  const PageBits* bits = &region_at(start).bits[page_index(base) / 64];
  const auto dirty = [&](size_t i) { return bits[i].dirty.load(std::memory_order_relaxed); };
  for_each_run(divide_up(start + bytes - base, 64 * kPageBytes), dirty,
               [&](size_t first, size_t count) {
                 const uintptr_t from = std::max(base + first * kPageBytes, start);
                 const uintptr_t to = std::min(base + (first + count) * kPageBytes, start + bytes);
                 if (from < to) std::memset(pointer_to(from), 0, to - from);
               });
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
  if (backed_bytes(start, bytes) == 0 || !os::purge(from, to - from)) return 0;
  PageBits* bits = region_at(from).bits;
  size_t backed = 0;
  for_each_word(page_index(from), page_index(to), [&](size_t i, uint64_t mask) {
    bits[i].dirty.fetch_and(~mask, std::memory_order_relaxed);
    backed += std::popcount(mask & bits[i].backed.fetch_and(~mask, std::memory_order_relaxed));
  });
  usage.shrank(backed * kPageBytes);
  return backed * kPageBytes;
}

}  // namespace poolalloc::heap
