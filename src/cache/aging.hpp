// Empties the caches: step by step as epochs pass or the heap grows, or all at once.
#pragma once

#include "heap/arenas.hpp"

namespace poolalloc::cache {

// Drops victims, makes locals victims, and drains the private lists that sat unused since the last
// call. True if a later call will find something. Does nothing while another thread is at it.
bool age();

void drain_all();

// As allocation sets off Go's collector, growth sets off the drop, so that blocks cached in one
// size class do not make another one grow.
void drop_before_growth(size_t bytes, uint32_t arena);

// Calls `attempt(arena, growth)` until it returns true, each time having given up more to make
// room for `bytes`. False if memory has run out.
template <typename Attempt>
bool with_room_for(size_t bytes, uint32_t home, Attempt attempt) {
  if (attempt(home, heap::Growth::kAllowance)) [[likely]]
    return true;

  drop_before_growth(bytes, home);
  if (attempt(home, heap::Growth::kAny)) {
    heap::offset_growth();
    return true;
  }

  // The kernel said no. Free chunks that are too scattered to serve still count against its limits.
  drain_all();
  if (attempt(home, heap::Growth::kAny)) return true;
  for (uint32_t i = 0; i < heap::arena_count(); ++i) heap::arena(i).pages.unmap_free_chunks();
  for (uint32_t i = 0; i < heap::arena_count(); ++i) {
    if (attempt((home + i) % heap::arena_count(), heap::Growth::kAny)) return true;
  }
  return false;
}

void reset_aging_after_fork();

}  // namespace poolalloc::cache
