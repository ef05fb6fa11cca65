// Blocks with a mapping of their own. It grows without a copy, and goes back when it is freed. It
// gets no advice, so the system's setting decides on huge pages, as it does for libc's blocks.
#pragma once

#include "heap/large.hpp"

namespace poolalloc::heap {

void* allocate_direct(os::NodeId node, const LargeRequest& request);

// Accepts any address in a block's first page, and finds nothing for any other.
Block find_direct(uintptr_t address);
// Whether it is the last such block that was freed.
bool was_direct(uintptr_t block);

// False unless it is the start of such a block.
bool free_direct(uintptr_t block, Block& freed);

// Null if it stays as it was. For keeps_its_size and set_note, see large.hpp.
void* resize_direct(uintptr_t block, size_t bytes, Resize how);
bool direct_keeps_its_size(uintptr_t block, size_t bytes);
void set_direct_note(uintptr_t block, void* note);

// A mapping as it was a moment ago.
struct DirectRange {
  uintptr_t start;
  size_t bytes;
  uint32_t epoch;  // in which it was made
  uint32_t mark;   // the reclaimer's; 0 again after a resize
};
// Visits them all from a cursor of 0, but may miss or repeat some while others come and go.
bool next_direct(size_t& cursor, DirectRange& range);
// Does nothing if the mapping has changed.
void mark_direct(const DirectRange& range, uint32_t mark);

size_t direct_block_count();
size_t direct_usable_bytes();

namespace detail {
inline constinit std::atomic<size_t> direct_bytes{0};
}  // namespace detail

// Of the mappings. Inline, as every process asks, and the rest of this file is rare code.
inline size_t direct_block_bytes() { return detail::direct_bytes.load(std::memory_order_relaxed); }

void for_each_direct_lock(LockVisitor visit);

}  // namespace poolalloc::heap
