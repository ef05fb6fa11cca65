// Allocation and release of blocks of every size, with no checking or sampling.
#pragma once

#include <cstddef>

#include "heap/large.hpp"

namespace poolalloc::cache {

// Call once, before anything else in this layer. With `intercept_allocations` or
// `intercept_frees`, those fast paths always miss, so that the caller's slow path sees every call.
void start(bool intercept_allocations, bool intercept_frees);

// These return null once memory has run out, and leave errno alone.

// `alignment` is a power of two, at least heap::kMinAlignment.
void* allocate(size_t size, size_t alignment);
void* allocate_large(const heap::LargeRequest& request);

// The block has pages of its own, so freeing it always takes the slow path, and heap::find_block
// returns `note`.
inline void* allocate_own_pages(size_t size, size_t alignment, void* note) {
  return allocate_large({size, alignment, heap::Filling::kFromAnEnd, false, note});
}

// Aborts if `block` is not ours.
void deallocate(void* block);

}  // namespace poolalloc::cache
