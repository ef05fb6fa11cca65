// What happens when a private list is empty, or full, or behind a gate that is shut.
#pragma once

#include "cache/private_cache.hpp"
#include "cache/thread_state.hpp"

namespace poolalloc::cache {

// Null if memory has run out or, for a class that is not small, if no cache has a run.
void* refill(SizeClass size_class);

// As refill, for a small block of zeros. Pages that are known to be zero stay untouched.
void* refill_zeroed(SizeClass size_class);

void spill(Tag tag, void* block);

// Sends the caller's own lists of the classes to the chains, as victims. It needs no fence.
void hand_in_own_lists(const Classes& classes);

// The class from which malloc serves the caller. New threads often start on one CPU, where they
// would get neighbouring blocks, and then write to them from different ones.
inline SizeClass class_for_caller(SizeClass size_class) {
  if (!thread_state.is_new()) [[likely]]
    return size_class;
  const size_t bytes = heap::kClasses[size_class].bytes;
  return bytes % kLineBytes == 0 ? size_class : heap::class_for(align_up(bytes, kLineBytes));
}

}  // namespace poolalloc::cache
