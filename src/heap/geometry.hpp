// The units of the heap. "Page" means the heap's page; the kernel's is always os::page_size().
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/bits.hpp"

namespace poolalloc::heap {

inline constexpr size_t kMinAlignment = 16;

// What the page heap hands out, and knows to be free, resident or zero.
inline constexpr size_t kPageBytes = 4 * kKiB;
// What has a tag and a Span. With tags for each page, free would miss the processor's cache more.
inline constexpr size_t kTileBytes = 32 * kKiB;
// One huge page, and what is mapped and unmapped.
inline constexpr size_t kChunkBytes = 2 * kMiB;
// The addresses that one page heap takes at a time. They are not reserved.
inline constexpr size_t kRegionBytes = kGiB;

inline constexpr size_t kTilePages = kTileBytes / kPageBytes;
inline constexpr size_t kChunkPages = kChunkBytes / kPageBytes;
inline constexpr size_t kChunkTiles = kChunkBytes / kTileBytes;

// The heap numbers NUMA nodes from the one on which the process started its first thread.
inline constexpr uint32_t kMaxNodes = 64;

using SizeClass = uint32_t;

// What the page map knows of a tile of small blocks: node * kTagsPerNode + size class, plus kClosed
// while the span is closed. It is also the index of the private list that takes such a block. Every
// other tile has the tag 0.
using Tag = uint32_t;
inline constexpr uint32_t kTagsPerNode = 256;
inline constexpr uint32_t kClosed = 144;

constexpr Tag make_tag(uint32_t node, SizeClass size_class) {
  return node * kTagsPerNode + size_class;
}
constexpr uint32_t node_of(Tag tag) { return tag / kTagsPerNode; }
constexpr bool is_closed(Tag tag) { return tag % kTagsPerNode >= kClosed; }
constexpr SizeClass class_of(Tag tag) {
  return tag % kTagsPerNode - (is_closed(tag) ? kClosed : 0);
}

}  // namespace poolalloc::heap
