// Where checking mode keeps freed blocks for a while, poisoned, to see whether they are written to.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/lock.hpp"

namespace poolalloc::check {

struct FreedBlock {
  uintptr_t start;
  size_t watched;  // the bytes from `start` that are poisoned
  size_t size;     // the bytes that the block keeps from the heap
};

// Takes over a block. May verify older ones and hand them to cache::deallocate.
void quarantine(FreedBlock block);

// Verifies and frees every block in the quarantine.
void flush_quarantine();

void for_each_check_lock(LockVisitor visit);

// Whether each of the bytes has this value.
bool is_filled(uintptr_t start, size_t bytes, unsigned char value);

}  // namespace poolalloc::check
