// Maps and unmaps the chunks of page heaps, with their metadata.
#pragma once

#include "heap/page_map.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

// Maps `bytes`, a multiple of kChunkBytes, and sets each chunk's `start` and `metadata`. Successive
// calls get adjacent ranges where the kernel allows. Returns 0 on failure.
uintptr_t map_chunks(size_t bytes, os::NodeId node);

// The chunks have no owner. On failure they stay as they were.
bool unmap_chunks(uintptr_t start, size_t bytes);

// Returns the metadata of a free chunk to the kernel; the Span records only if `spans_too`.
void purge_metadata(const Chunk& chunk, bool spans_too);

// The start of the leaf that the page heaps fill first.
uintptr_t home_leaf_start();

}  // namespace poolalloc::heap
