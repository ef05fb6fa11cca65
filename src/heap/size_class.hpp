// Size classes: steps of 16 bytes up to 128, then eight to each doubling, up to 256 KiB.
#pragma once

#include <algorithm>
#include <array>

#include "base/bits.hpp"
#include "heap/geometry.hpp"

namespace poolalloc::heap {

inline constexpr size_t kMaxSmallBytes = 256 * kKiB;
inline constexpr SizeClass kFirstClass = 1;
inline constexpr SizeClass kClassEnd = 97;
inline constexpr size_t kMaxSpanBlocks = kPageBytes / kMinAlignment;

// If `size` is a multiple of a power of two, so is the size of its class.
constexpr SizeClass class_for(size_t size) {
  if (size <= 128) return std::max<size_t>(divide_up(size, 16), 1);
  const size_t step_shift = std::bit_width(size - 1) - 4;
  return (step_shift - 4) * 8 + ((size - 1) >> step_shift) + 1;
}

struct ClassInfo {
  uint32_t bytes;
  uint16_t span_pages;
  uint16_t span_blocks;
  uint64_t reciprocal;

  // offset / bytes, exact for every offset within a span.
  constexpr size_t index_of(size_t offset) const { return (offset * reciprocal) >> 40; }
};

constexpr ClassInfo describe_class(SizeClass size_class) {
  const size_t bytes = size_class <= 8
                           ? size_t{16} * size_class
                           : size_t{9 + (size_class - 1) % 8} << ((size_class - 1) / 8 + 3);
  // Enough blocks to spread the cost of making a span, and at most 1/32 left over at its end.
  size_t pages = bytes <= kKiB ? 1 : 2;
  while (pages * kPageBytes % bytes > pages * kPageBytes / 32) ++pages;
  return {static_cast<uint32_t>(bytes), static_cast<uint16_t>(pages),
          static_cast<uint16_t>(pages * kPageBytes / bytes), (uint64_t{1} << 40) / bytes + 1};
}

inline constexpr auto kClasses = [] {
  std::array<ClassInfo, kClassEnd> classes{};
  for (SizeClass c = kFirstClass; c < kClassEnd; ++c) classes[c] = describe_class(c);
  return classes;
}();

constexpr size_t class_bytes(Tag tag) { return kClasses[class_of(tag)].bytes; }

inline constexpr size_t kMaxTableBytes = 32 * kKiB;

// class_for with one load. All zero bits are a table that has yet to be filled.
class ClassTable {
 public:
  // Entry by entry: a call of memset would make 64 KiB more of libc resident in a small process.
  constexpr void fill() {
    SizeClass c = kFirstClass;
    for (size_t i = 0; i < classes_.size(); ++i) {
      if (i * kMinAlignment > kClasses[c].bytes) ++c;
      classes_[i] = c;
    }
  }

  // Requires size <= kMaxTableBytes.
  SizeClass look_up(size_t size) const { return classes_[divide_up(size, kMinAlignment)]; }

 private:
  std::array<uint8_t, kMaxTableBytes / kMinAlignment + 1> classes_;
};

}  // namespace poolalloc::heap
