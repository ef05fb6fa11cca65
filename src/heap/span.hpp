#pragma once

#include "heap/geometry.hpp"

namespace poolalloc::heap {

// A run of pages. Every page has one of these, outside user memory; the one of the run's first page
// describes the run.
struct alignas(64) Span {
  enum class State : uint8_t {
    kNone,  // not the first page of a run
    kFree,
    kCached,    // freed, but not yet to the page heap: in a RunCache or on its way
    kLarge,     // one block
    kSmall,     // blocks of one size class
    kSwept,     // as kSmall, idle, and its free pages were returned
    kSweeping,  // as kSmall, on no list while its free pages are being returned
  };

  size_t bytes() const { return size_t{pages} * kPageBytes; }
  uintptr_t end() const { return start + bytes(); }

  Span* next;
  Span* previous;
  Span* first;  // set in every page of a small span, and in the last page of a free run
  uintptr_t start;
  uint32_t pages;
  State state;
  uint8_t bin;           // free: which list of FreeRuns it is on
  uint16_t free_blocks;  // small: the number of ones in the bitmap
  uint32_t used_epoch;   // small: when it last handed out a block, or joined the partial list
  uint8_t arena;         // large
  uint8_t stripe;        // small, large or cached: which stripe of its arena it belongs to
  union {
    uint64_t free_word;   // small, at most 64 blocks: a one for each free block
    uint64_t* free_bits;  // small, more blocks: the same, in the chunk's metadata
    void* note;           // large: the caller's
  };
  union {
    uint64_t purged;   // small: a one for each sweep unit that is not resident
    size_t requested;  // large: the size last asked for
  };
};
static_assert(sizeof(Span) == 64);

}  // namespace poolalloc::heap
