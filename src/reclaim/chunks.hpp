// The reclaimer's three walks over a page heap, highest chunk first. Each holds a lock for one span
// or chunk at a time. It returns true at the end, and otherwise goes on from the cursor next time.
#pragma once

#include "cache/private_cache.hpp"
#include "heap/domain.hpp"
#include "reclaim/work.hpp"

namespace poolalloc::reclaim {

// All page heaps, numbered from 0 to twice the domains.
inline heap::PageHeap& page_heap(uint32_t index) {
  heap::Domain& domain = heap::domain(index / 2);
  return index % 2 == 0 ? domain.small_pages : domain.huge_pages;
}

// Whether the free blocks in the class's open spans are more than 1/share of those in use.
bool is_fragmented(const heap::Domain& domain, heap::SizeClass size_class, size_t share);

// Closes those spans of the classes that are fragmented or, if `thorough`, have a page free. They
// reopen lowest first, so ordinary turnover moves the live blocks to the lowest chunks.
bool close_spans(heap::PageHeap& pages, heap::ChunkCursor& cursor, const cache::Classes& classes,
                 bool thorough, Work& work);

// What the other two may return.
struct Quota {
  size_t idle_bytes = 0;  // counts down
  size_t least_gain = 0;  // in bytes, for which a huge page is split
  bool at_least = false;  // the last chunk may have more than that
  // Whether the free pages of closed spans go too, which requires the Role; and for how many epochs
  // those must have been closed.
  bool sweeps = false;
  int least_age = 0;
  bool some_too_young = false;  // a result
};

// Unmaps chunks that are wholly free.
bool unmap_chunks(heap::PageHeap& pages, heap::ChunkCursor& cursor, Quota& quota, Work& work);

// Returns pages from chunks that are partly in use.
bool return_pages(heap::PageHeap& pages, heap::ChunkCursor& cursor, Quota& quota, Work& work);

}  // namespace poolalloc::reclaim
