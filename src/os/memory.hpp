// Address space and pages. Nothing here changes errno.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::os {

// The kernel's page size, from the auxiliary vector.
size_t page_size();

// Maps zeroed private memory, at `hint` if that range is free. Returns 0 on failure.
uintptr_t map(size_t bytes, uintptr_t hint = 0);

// As map, at a multiple of `alignment`.
uintptr_t map_aligned(size_t bytes, size_t alignment);

// As map, there or not at all.
enum class Placed : uint8_t { kMapped, kOccupied, kRefused };
Placed map_at(uintptr_t start, size_t bytes);

// Where the kernel would put a mapping of this size now, or 0.
uintptr_t find_room(size_t bytes);

// As map, for sparse tables: never backed by huge pages.
uintptr_t map_small_pages(size_t bytes);

bool unmap(uintptr_t start, size_t bytes);

// Resizes a mapping. Returns its start, or 0 and leaves it as it was.
uintptr_t remap(uintptr_t start, size_t old_bytes, size_t new_bytes, bool may_move);

// Gives whole pages back to the kernel. Returns true only if they now read as zeros, which is not
// so for locked pages, or under emulators that ignore the advice.
bool purge(uintptr_t start, size_t bytes);

// Faults whole pages in for writing, with one call in place of a trap for each. Only a hint.
void prefault(uintptr_t start, size_t bytes);
// The same for reading, and for any range. It makes no page resident that is zero.
void prefault_for_reading(uintptr_t start, size_t bytes);

// Asks for transparent huge pages, or rules them out.
void advise_huge(uintptr_t start, size_t bytes, bool huge);

// The kernel frees no part of a huge page until it is split, though the resident size falls. This
// splits those that lie partly in the range, whatever their size.
void split_huge_page(uintptr_t start, size_t bytes = 1);

// Moves the range to a huge page now, even if the system does not allow them, and copies what it
// shares with other processes. It is quick if the range is on one already.
enum class Collapse : uint8_t { kDone, kFailed, kUnsupported };
Collapse collapse_huge_page(uintptr_t start, size_t bytes);

// What the kernel counts as the process's resident anonymous memory, or 0. Reads a file.
size_t anonymous_bytes();

// The kernel's number of a NUMA node.
using NodeId = int;
inline constexpr NodeId kNoNode = -1;

// Makes `node` the preferred home of pages not yet touched. Does nothing for kNoNode.
void prefer_node(uintptr_t start, size_t bytes, NodeId node);

}  // namespace poolalloc::os
