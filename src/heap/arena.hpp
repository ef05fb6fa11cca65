// One page heap and its spans, for each NUMA node.
#pragma once

#include <atomic>

#include "heap/page_heap.hpp"
#include "heap/span_set.hpp"

namespace poolalloc::heap {

struct Arena {
  // Free blocks in spans that are still resident.
  size_t idle_span_bytes() const;
  // Blocks that have left their spans, for the program or a cache.
  size_t live_span_bytes(size_t largest_block = kMaxSmallBytes) const;

  PageHeap pages;
  SpanSet spans[kClassEnd];
};

namespace detail {
extern Arena first_arena;
extern Arena* arenas[kMaxArenas];
extern std::atomic<uint32_t> added_arenas;
}  // namespace detail

// Acquire: pairs with add_arena, so that every arena below the count can be used.
inline uint32_t arena_count() { return 1 + detail::added_arenas.load(std::memory_order_acquire); }

inline Arena& arena(uint32_t index) {
  return index == 0 ? detail::first_arena : *detail::arenas[index];
}

// False if memory has run out. One caller at a time.
bool add_arena(os::NodeId node);

// Free pages that are still resident, in all arenas.
size_t idle_page_bytes();

// Returns idle pages of any age, from any arena, until `bytes` have gone.
void purge_pages(size_t bytes, bool whole_chunks_only = false);

// Call after growth, before the new memory is touched. If free chunks could not serve the request,
// this returns some, so that fragmentation does not raise the peak.
void offset_growth();

// Starts offset_growth's notion of the peak again from the present size.
void forget_peak();

void for_each_arena_lock(LockVisitor visit);

}  // namespace poolalloc::heap
