// Huge blocks, each with a mapping of its own, so that it can grow by mremap without a copy.
#pragma once

#include "heap/huge_pages.hpp"
#include "heap/page_map.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

// The page map has room for one such block to start in each chunk.
inline constexpr size_t kMinDirectBytes = kChunkBytes;

// Whether a new block should have its own mapping.
//
// The first block of a size does: it goes back to the kernel at once and leaves no hole behind,
// which suits a table that keeps doubling. Once a block of that size has been freed, the program is
// likely to repeat itself, and the page heap serves it without page faults.
bool prefers_direct(size_t bytes, Filling filling);

// Returns zeroed memory, or null.
void* allocate_direct(size_t bytes, size_t alignment, Filling filling, os::NodeId node, void* note);

// Returns the block's new address, or null if it stays as it was.
void* resize_direct(Chunk& chunk, size_t bytes);

// False if it was free already.
bool free_direct(Chunk& chunk);

size_t direct_block_count();
size_t direct_block_bytes();

}  // namespace poolalloc::heap
