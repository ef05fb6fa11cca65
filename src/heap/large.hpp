// Blocks with pages of their own: a run in a page heap, or a mapping.
#pragma once

#include "heap/block.hpp"
#include "heap/domain.hpp"

namespace poolalloc::heap {

inline constexpr size_t kMaxRequestBytes = PTRDIFF_MAX / 2;

struct LargeRequest {
  size_t bytes;
  size_t alignment = kMinAlignment;
  bool zeroed = false;
  bool growing = false;  // it replaces a smaller block
  size_t spare = 0;      // of `bytes`, the room that was not asked for
  void* note = nullptr;  // find_block returns it
};

// The same for any block, with or without pages of its own. Requires that neither argument exceeds
// kMaxRequestBytes.
constexpr size_t usable_bytes(size_t bytes, size_t alignment) {
  if (alignment <= kLineBytes && bytes <= kMaxClassBytes) {
    return kClasses[class_for(align_up(std::max<size_t>(bytes, 1), alignment))].bytes;
  }
  const size_t aligned = align_up(std::max<size_t>(bytes, 1), alignment);
  if (aligned < kMaxSmallBytes || (alignment <= kPageBytes && aligned <= kMaxClassBytes)) {
    return kClasses[aligned_class_for(aligned)].bytes;
  }
  return align_up(std::max<size_t>(bytes, 1), kPageBytes);
}

// Where a block starts within its first page. Arrays that all started at the same place would evict
// each other from the processor's cache when they are walked in step. It costs each block a page.
constexpr size_t colour_for(uintptr_t start, size_t alignment) {
  const uint64_t mixed = start / kPageBytes * uint64_t{0x9e3779b97f4a7c15};
  return align_down((mixed >> 58) * kLineBytes, alignment);
}

// The class whose cached runs can serve the request, or 0.
SizeClass large_class_for(const LargeRequest& request);

// Null if memory has run out. Requires that the request is within kMaxRequestBytes.
void* allocate_large(Domain& domain, const LargeRequest& request);

// Hands out a run of the request's class from a cache. Null if it did not suit, and was freed.
void* reuse_large(Span& span, const LargeRequest& request);

// Returns the block's run if a cache may take it, and otherwise frees it. Aborts unless it is the
// start of such a block. `freed` is set to what find_block would have returned.
Span* free_large(void* block, Block& freed);

enum class Resize : uint8_t {
  kLoosely,  // it may move without a copy, and keep room ahead
  kExactly,  // where it is, to usable_bytes
};

// Null if it stays as it was.
void* resize_large(void* block, size_t bytes, Resize how);

void set_note(void* block, void* note);

}  // namespace poolalloc::heap
