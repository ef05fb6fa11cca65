// Checking mode: allocation that verifies each block, for POOLALLOC_CHECK. Misuse ends in
// report_misuse. These functions feed the profiler too, if it is on.
#pragma once

#include <cstddef>
#include <cstdint>

#include "check/quarantine.hpp"

namespace poolalloc::check {

inline constexpr size_t kUnknownSize = SIZE_MAX;

// Null if there is no memory, even with the quarantine flushed.
void* checked_allocate(size_t size, size_t alignment, bool zeroed = false);

// `block` is not null. On failure it is kept, and the result is null.
void* checked_reallocate(void* block, size_t size);

// Never moves the block. False if it stays as it was.
bool checked_resize(void* block, size_t size);

// `block` is not null. `claimed_size` is that of a sized free, or kUnknownSize.
void checked_deallocate(void* block, size_t claimed_size);

// The size that was asked for: the bytes after it are guarded.
size_t checked_usable_size(const void* block);

}  // namespace poolalloc::check
