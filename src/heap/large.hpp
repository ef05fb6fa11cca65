// Blocks with pages of their own: a run in a page heap, or a direct mapping.
#pragma once

#include "heap/page_heap.hpp"

namespace poolalloc::heap {

// No address space is this big, and sums of such sizes cannot overflow.
inline constexpr size_t kMaxRequestBytes = size_t{1} << kAddressBits;

struct LargeRequest {
  size_t asked() const { return bytes - spare; }

  size_t bytes;
  size_t alignment = kMinAlignment;
  Filling filling = Filling::kFromAnEnd;
  bool zeroed = false;
  void* note = nullptr;
  size_t spare = 0;  // how much of `bytes` is room for the block to grow into
};

// Null if `growth` forbids it or memory has run out.
void* allocate_large(uint32_t arena_index, const LargeRequest& request, Growth growth,
                     uint32_t shard = 0);

// Aborts unless `block` is such a block, in use.
void free_large(void* block);

// Makes such a block hold `bytes`, with no copy. Returns its address, which changes only for a
// direct block, or null if it stays as it was.
void* resize_large(void* block, size_t bytes);

}  // namespace poolalloc::heap
