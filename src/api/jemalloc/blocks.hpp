// What mallocx and its relatives do. A block that these return has exactly the predicted size.
#pragma once

#include <algorithm>
#include <cstddef>

#include "heap/size_class.hpp"

namespace poolalloc::api::jemalloc {

// The low six bits are the alignment's logarithm. Those above the seventh, a tcache and an arena,
// mean nothing to us.
struct Flags {
  static constexpr int kAlignmentBits = 0x3f;
  static constexpr int kZeroBit = 0x40;

  bool plain() const { return (bits & (kAlignmentBits | kZeroBit)) == 0; }
  bool zeroed() const { return (bits & kZeroBit) != 0; }
  size_t alignment() const {
    return std::max(size_t{1} << (bits & kAlignmentBits), heap::kMinAlignment);
  }
  bool overaligned() const { return alignment() > heap::kMinAlignment; }

  int bits;
};

// 0 if no block can have this size and alignment.
size_t predict_size(size_t size, Flags flags) noexcept;

void* allocate(size_t size, Flags flags) noexcept;
void* reallocate(void* block, size_t size, Flags flags) noexcept;

// Never moves the block. Returns its usable size, changed or not.
size_t resize(void* block, size_t size, size_t extra, Flags flags) noexcept;

}  // namespace poolalloc::api::jemalloc
