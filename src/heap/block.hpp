// From a pointer to the block that holds it.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::heap {

struct Block {
  uintptr_t start;
  size_t size;  // 0 if there is no block
  void* note;   // what it was allocated with, if it has pages of its own
};

// Accepts any pointer. A small block is found from any of its bytes, whether it is free or not. A
// bigger one is found from its first page, while it is in use.
Block find_block(const void* pointer);

// Aborts with the likeliest reason why `pointer` is not the start of a block in use.
[[noreturn]] void report_bad_pointer(const void* pointer);

}  // namespace poolalloc::heap
