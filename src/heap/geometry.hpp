// The units of the heap. "Page" means the heap's page; the kernel's is always os::page_size().
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::heap {

inline constexpr size_t kMinAlignment = 16;

inline constexpr int kPageShift = 15;
inline constexpr size_t kPageBytes = size_t{1} << kPageShift;

// A chunk is one huge page, and one 64-bit word has a bit for each of its pages.
inline constexpr size_t kChunkPages = 64;
inline constexpr size_t kChunkBytes = kChunkPages * kPageBytes;
inline constexpr uint64_t kWholeChunk = ~uint64_t{0};

// Arena 0 is bound to no node. On a machine with several nodes, node i has arena i + 1.
inline constexpr uint32_t kMaxArenas = 64;

// What the page map knows of a page of small blocks: arena * kTagsPerArena + size class. It is also
// the index of the private list that takes such a block. Every other page has the tag 0.
using Tag = uint32_t;
inline constexpr uint32_t kTagsPerArena = 256;

using SizeClass = uint32_t;

constexpr Tag make_tag(uint32_t arena, SizeClass size_class) {
  return arena * kTagsPerArena + size_class;
}
constexpr uint32_t arena_of(Tag tag) { return tag / kTagsPerArena; }
constexpr SizeClass class_of(Tag tag) { return tag % kTagsPerArena; }

}  // namespace poolalloc::heap
