// Memory for the allocator's own small structures, kept apart from the program's blocks.
#pragma once

#include <cstddef>

#include "base/lock.hpp"
#include "os/memory.hpp"

namespace poolalloc::os {

// Returns zeroed memory aligned to kPadding, or null. Takes a Lock. Memory for a given node gets
// pages of its own.
void* allocate_metadata(size_t bytes, NodeId node = kNoNode);

// Takes the arguments that the memory was allocated with.
void free_metadata(void* memory, size_t bytes, NodeId node = kNoNode);

void for_each_metadata_lock(LockVisitor visit);

}  // namespace poolalloc::os
