// Blocks with a mapping of their own. It grows without a copy, and goes back when it is freed.
#pragma once

#include "heap/large.hpp"

namespace poolalloc::heap {

// For the first block of its size, as one that comes again is better served from pages that are
// resident; and for a very big one that is `growing`.
bool prefers_direct(size_t bytes, bool growing);

void* allocate_direct(Domain& domain, const LargeRequest& request, Evidence::Verdict verdict);

// Accepts any address in a block's first page, and finds nothing for any other.
Block find_direct(uintptr_t address);
// Whether it is the last such block that was freed.
bool was_direct(uintptr_t block);

// False unless it is the start of such a block.
bool free_direct(uintptr_t block, Block& freed);

// As resize_large, keeps_its_size and set_note.
void* resize_direct(uintptr_t block, size_t bytes, Resize how);
bool direct_keeps_its_size(uintptr_t block, size_t bytes);
void set_direct_note(uintptr_t block, void* note);

size_t direct_block_count();
size_t direct_block_bytes();  // of the mappings
size_t direct_usable_bytes();

void for_each_direct_lock(LockVisitor visit);

}  // namespace poolalloc::heap
