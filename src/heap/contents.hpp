// The only code that reads or writes what blocks hold. It makes no page resident for its zeros.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::heap {

// Makes the bytes zero, which lie in a page heap. Call it before `touch`. Returns how many it
// wrote.
size_t clear(uintptr_t start, size_t bytes);

// Whether `samples` pages, spread over the range of a page heap, are all zero.
bool looks_unused(uintptr_t start, size_t bytes, size_t samples);

// Whether no page of the range, which lies in a page heap, can have been written to.
bool is_clean(uintptr_t start, size_t bytes);

// As memcpy, but it passes over pages that are zero on both sides. A target that `is_new` is known
// to be zero, and each look at it would be a fault.
void copy_sparsely(void* to, const void* from, size_t bytes, bool is_new);

}  // namespace poolalloc::heap
