// What happens when a private list is empty, or full.
#pragma once

#include "heap/geometry.hpp"

namespace poolalloc::cache {

// Null if memory has run out or, for a class that is not small, if no cache has a run.
void* refill(heap::SizeClass size_class);

// As refill, for a small block of zeros. Pages that are known to be zero stay untouched.
void* refill_zeroed(heap::SizeClass size_class);

void spill(heap::Tag tag, void* block);

}  // namespace poolalloc::cache
