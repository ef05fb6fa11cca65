// The arenas of all NUMA nodes, and what concerns them together.
#pragma once

#include <atomic>

#include "heap/arena.hpp"

namespace poolalloc::heap {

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
