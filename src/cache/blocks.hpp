// Allocation and release of blocks of every size, with no checking or sampling.
#pragma once

#include <cstddef>

#include "heap/large.hpp"

namespace poolalloc::cache {

// These return null once memory has run out, and leave errno alone.

// `alignment` is a power of two, at least heap::kMinAlignment.
void* allocate(size_t size, size_t alignment, bool zeroed = false);
void* allocate_large(const heap::LargeRequest& request);

// The block has pages of its own, so freeing it always takes the slow path, and heap::find_block
// returns `note`.
inline void* allocate_own_pages(size_t size, size_t alignment, bool zeroed, void* note = nullptr) {
  const auto filling = zeroed ? heap::Filling::kScattered : heap::Filling::kFromAnEnd;
  return allocate_large({size, alignment, filling, zeroed, note});
}

// Aborts if `block` is not ours.
void deallocate(void* block);

// As heap::resize_large. Growth ages the caches, as it does for a new block.
void* resize_large(void* block, size_t size);

// The usable size of the block that `allocate` gives; 0 if there can be none.
size_t usable_size_for(size_t size, size_t alignment);

// For a block with pages of its own, which never moves. False if it stays as it was.
bool resize_in_place(void* block, size_t size);

// The private list was empty, or full.
void* refill(heap::SizeClass size_class);
void spill(heap::Tag tag, void* block);

}  // namespace poolalloc::cache
