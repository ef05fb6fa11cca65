// Size classes: steps of 16 bytes up to 128, then eight to each doubling, up to 2 MiB. Blocks of
// the small classes, up to 32 KiB, share spans. Each of the others is a run of pages.
//
// Blocks a whole number of pages apart compete for the same few lines of the processor's cache. So
// each such small class has a twin that is one line longer and takes all requests but aligned ones.
#pragma once

#include <algorithm>
#include <array>

#include "heap/geometry.hpp"

namespace poolalloc::heap {

inline constexpr size_t kMaxSmallBytes = 32 * kKiB + kLineBytes;
inline constexpr size_t kMaxClassBytes = 2 * kMiB;
// Blocks up to this size are dense: one starts in at least eight pages of nine, and is written
// there when it is linked.
inline constexpr size_t kMaxDenseBytes = kPageBytes + kPageBytes / 8;

inline constexpr SizeClass kFirstClass = 1;
inline constexpr SizeClass kSmallEnd = 81;
inline constexpr SizeClass kClassEnd = 129;
static_assert(kClassEnd <= kClosed && kClosed + kSmallEnd <= kTagsPerNode);

inline constexpr size_t kMaxSpanBlocks = kTileBytes / kMinAlignment;

struct ClassInfo {
  uint32_t bytes;
  uint16_t span_tiles;  // 0 unless the class is small
  uint16_t span_blocks;
  uint64_t reciprocal;

  // offset / bytes, exact for every offset within a span.
  constexpr size_t index_of(size_t offset) const { return (offset * reciprocal) >> 40; }
  constexpr size_t span_bytes() const { return span_tiles * kTileBytes; }
};

// What is left over at a span's end is lost in every span, and a long span is the slower to empty.
// So each further tile must win back so much of the whole.
constexpr size_t tiles_for(size_t bytes) {
  constexpr double kTileCost = 1.0 / 60;
  const auto cost = [&](size_t tiles) {
    const auto left_over = static_cast<double>(tiles * kTileBytes % bytes);
    return left_over / static_cast<double>(tiles * kTileBytes) +
           kTileCost * static_cast<double>(tiles);
  };
  if (bytes <= 2 * kKiB) return 1;
  size_t best = 2;
  for (size_t tiles = 3; tiles <= 16; ++tiles) {
    if (cost(tiles) < cost(best)) best = tiles;
  }
  return best;
}

constexpr ClassInfo describe_class(size_t bytes) {
  const size_t tiles = bytes <= kMaxSmallBytes ? tiles_for(bytes) : 0;
  return {static_cast<uint32_t>(bytes), static_cast<uint16_t>(tiles),
          static_cast<uint16_t>(std::max<size_t>(tiles * kTileBytes / bytes, 1)),
          (uint64_t{1} << 40) / bytes + 1};
}

inline constexpr auto kClasses = [] {
  std::array<ClassInfo, kClassEnd> classes{};
  size_t bytes = kMinAlignment;
  for (SizeClass c = kFirstClass; c < kClassEnd; ++c) {
    classes[c] = describe_class(bytes);
    if (bytes % kPageBytes == 0 && bytes < kMaxSmallBytes) {
      classes[++c] = describe_class(bytes + kLineBytes);
    }
    bytes += std::max(std::bit_floor(bytes) / 8, kMinAlignment);
  }
  return classes;
}();
static_assert(kClasses[kSmallEnd - 1].bytes == kMaxSmallBytes);
static_assert(kClasses[kClassEnd - 1].bytes == kMaxClassBytes);

inline constexpr auto kBytesByTag = [] {
  std::array<uint32_t, kTagsPerNode> bytes{};
  for (Tag tag = 0; tag < kTagsPerNode; ++tag) {
    if (class_of(tag) < kClassEnd) bytes[tag] = kClasses[class_of(tag)].bytes;
  }
  return bytes;
}();

constexpr size_t class_bytes(Tag tag) { return kBytesByTag[tag % kTagsPerNode]; }

// The place of a size among the classes that are not twins.
constexpr SizeClass step_for(size_t size) {
  if (size <= 128) return std::max<size_t>(divide_up(size, 16), 1);
  const size_t step_shift = std::bit_width(size - 1) - 4;
  return (step_shift - 4) * 8 + ((size - 1) >> step_shift) + 1;
}

// For a `size` that is a multiple of a power of two, a class whose size is one too. Requires
// size <= kMaxClassBytes.
constexpr SizeClass aligned_class_for(size_t size) {
  return step_for(size) + std::min<size_t>(minus_or_zero(size, 1) / kPageBytes, 8);
}

// Requires size <= kMaxClassBytes.
constexpr SizeClass class_for(size_t size) {
  const SizeClass c = aligned_class_for(size);
  if (kClasses[c - 1].bytes >= size && c > kFirstClass) return c - 1;
  return c < kSmallEnd && kClasses[c].bytes % kPageBytes == 0 ? c + 1 : c;
}

// class_for with one load. All zero bits are a table that has yet to be filled.
class ClassTable {
 public:
  // Entry by entry: a call of memset would make 64 KiB more of libc resident in a small process.
  constexpr void fill() {
    SizeClass c = kFirstClass;
    for (size_t i = 0; i < classes_.size(); ++i) {
      if (i * kMinAlignment > kClasses[c].bytes) c = class_for(i * kMinAlignment);
      classes_[i] = c;
    }
  }

  // Requires size <= kMaxSmallBytes.
  SizeClass look_up(size_t size) const { return classes_[divide_up(size, kMinAlignment)]; }

 private:
  std::array<uint8_t, kMaxSmallBytes / kMinAlignment + 1> classes_;
};

}  // namespace poolalloc::heap
