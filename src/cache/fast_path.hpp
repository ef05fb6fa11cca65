// malloc and free on the CPU's private lists: no lock, no atomic read-modify-write, no call.
#pragma once

#include "heap/page_map.hpp"
#include "heap/size_class.hpp"
#include "os/rseq.hpp"

namespace poolalloc::cache {

// Written once, by cache::start. Until then both limits are 0, so nothing else is read.
struct alignas(64) FastPath {
  size_t size_end;  // requests below this take the fast path
  os::rseq::AreaOffset area;
  uint64_t secret;
  // One leaf of the page map, which holds the first gigabytes of the heap.
  uintptr_t window_start;
  size_t window_pages;
  const Relaxed<uint16_t>* window_tags;
};

// For each CPU, the distance from `dummy` to its lists. An entry of 0 thus leads to lists that are
// both empty and full: so do first use, a drain in progress and the ids -1 and -2.
struct CpuTable {
  ptrdiff_t* entries() { return storage + 2; }
  ptrdiff_t storage[2 + os::rseq::kMaxCpus];
};

struct CpuTables {
  CpuTable pop;   // indexed by size class: the lists of the CPU's own node
  CpuTable push;  // indexed by tag: the lists of all nodes
  uint64_t dummy[heap::kMaxArenas * heap::kTagsPerArena];
};

// From the entries of the table at `offset`.
constexpr ptrdiff_t distance_to_dummy(size_t offset) {
  return offsetof(CpuTables, dummy) - offset - 2 * sizeof(ptrdiff_t);
}

[[gnu::visibility("hidden")]] extern FastPath fast_path;
[[gnu::visibility("hidden")]] extern CpuTables cpu_tables;

[[gnu::always_inline]] inline bool pop_private(size_t size_class, void*& block) {
  return os::rseq::pop<distance_to_dummy(offsetof(CpuTables, pop))>(
      fast_path.area, cpu_tables.pop.entries(), size_class, fast_path.secret, block);
}

// The lists of tag 0 stay full, so a block that is not small misses here too.
[[gnu::always_inline]] inline bool push_private(size_t tag, void* block) {
  return os::rseq::push<distance_to_dummy(offsetof(CpuTables, push))>(
      fast_path.area, cpu_tables.push.entries(), tag, fast_path.secret, block);
}

[[gnu::always_inline]] inline bool try_allocate(size_t size, void*& block) {
  if (size >= fast_path.size_end) [[unlikely]]
    return false;
  return pop_private(heap::look_up_class(size), block);
}

[[gnu::always_inline]] inline bool try_deallocate(void* block) {
  const size_t page = (address_of(block) - fast_path.window_start) / heap::kPageBytes;
  if (page >= fast_path.window_pages) [[unlikely]]
    return false;
  return push_private(fast_path.window_tags[page].get(), block);
}

}  // namespace poolalloc::cache
