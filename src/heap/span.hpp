#pragma once

#include "base/relaxed.hpp"
#include "heap/geometry.hpp"

namespace poolalloc::heap {

// A run of pages that is in use. Every tile has one of these, outside user memory. No run is
// shorter than a tile, so no two start in the same one, and that tile's Span describes the run.
struct alignas(64) Span {
  enum class State : uint8_t {
    kNone,      // no run starts here
    kLarge,     // one block
    kCached,    // as kLarge, but free and in a cache
    kOpen,      // small blocks
    kClosed,    // as kOpen, but its free blocks are the last to be used
    kSweeping,  // as kClosed, and on no list while its free pages are being returned
  };

  size_t bytes() const { return size_t{pages} * kPageBytes; }
  uintptr_t end() const { return start + bytes(); }
  // For a large block.
  uintptr_t block() const { return start + offset; }

  Span* next;  // or, while it is kCached, the link of the cache's list
  Span* previous;
  union {
    Span* first;          // small: set in every tile
    size_t first_usable;  // large: before any resize
  };
  uintptr_t start;
  uint32_t pages;
  // The lock of their SpanSet guards the next three, for small blocks.
  Relaxed<State> state;
  Relaxed<uint8_t> size_class;    // 0 for a large block that no cache takes
  Relaxed<uint16_t> free_blocks;  // the number of ones in the bitmap
  union {
    uint64_t free_word;   // small, at most 64 blocks: a one for each free block
    uint64_t* free_bits;  // small, more blocks: the same, in the chunk's metadata
    void* note;           // large: the caller's
  };
  uint32_t requested;             // large: the most asked for since it got its size
  uint32_t usable;                // large
  uint16_t offset;                // large: of the block, within the first page
  bool filled;                    // large: most of its pages were found written to
  bool fresh;                     // small: some of its pages may be zero, or not resident
  Relaxed<bool> measured;         // closed: no block has come back since gap_pages was set
  Relaxed<uint8_t> gap_pages;     // closed: free pages that are resident
  Relaxed<uint8_t> closed_epoch;  // closed: the low bits
};
static_assert(sizeof(Span) == 64);

}  // namespace poolalloc::heap
