// A gibibyte of addresses: chunks from its start, and what the heap knows about them at its end. So
// all metadata is found by arithmetic, and none of it lies next to a block.
#pragma once

#include <algorithm>
#include <atomic>

#include "base/assert.hpp"
#include "heap/run_finder.hpp"
#include "heap/size_class.hpp"
#include "heap/span.hpp"

namespace poolalloc::heap {

class PageHeap;

// The last 17 leave room for the metadata, also on kernels with pages of 64 KiB.
inline constexpr size_t kRegionChunks = kRegionBytes / kChunkBytes - 17;
inline constexpr size_t kRegionPages = kRegionChunks * kChunkPages;
inline constexpr size_t kChunkWords = kChunkPages / 64;

// A bit for each of 64 pages. The page heap's lock guards `free`. The other two also change without
// it, by the hand that holds the page.
struct PageBits {
  uint64_t idle() const { return free.get() & backed.load(std::memory_order_relaxed); }

  Relaxed<uint64_t> free;
  std::atomic<uint64_t> backed;  // may be resident
  std::atomic<uint64_t> dirty;   // may not be zero; a subset of `backed`
};

// The page heap's lock guards the writes.
struct Chunk {
  enum class State : uint8_t {
    kUnmapped,
    kClaimed,  // being mapped or unmapped, or for good if the addresses are somebody else's
    kSmallPages,
    kHugePage,  // as advised; the kernel may have had none
  };

  bool mapped() const { return state.get() >= State::kSmallPages; }

  Relaxed<State> state;
  Relaxed<bool> has_metadata;  // which, once mapped, stays so
  Relaxed<bool> unsplit;       // may lie on a huge page
  Relaxed<bool> was_huge;      // since it was mapped, and so may lie on smaller huge pages
  Relaxed<uint32_t> forks;     // `fork_count` when the huge page was last known to be whole
  Relaxed<uint16_t> pages;     // fewer than all if the kernel would not map more
  Relaxed<uint16_t> free_pages;
  Relaxed<uint16_t> idle_pages;  // free and backed
};

struct ChunkMetadata {
  Span spans[kChunkTiles];
  uint64_t free_bits[kChunkTiles][kMaxSpanBlocks / 64];
};

// sizeof(ChunkMetadata), in whole kernel pages. Set before the first region is made.
inline constinit size_t metadata_stride = 0;

// Whether the system may back a chunk with huge pages that are smaller than a chunk.
inline constinit Relaxed<bool> smaller_huge_pages{true};

// The forks of this process and its ancestors. A write after one copies a small page out of a huge
// one, and the kernel then keeps both.
inline constinit Relaxed<uint32_t> fork_count;

struct Region {
  static constexpr size_t kOffset = kRegionChunks * kChunkBytes;
  // From the Region to the tags, where the window has no room for them, and to the ChunkMetadata.
  static constexpr size_t kTagsOffset = 128 * kKiB;
  static constexpr size_t kMetadataOffset = 256 * kKiB;

  uintptr_t start() const { return address_of(this) - kOffset; }
  uintptr_t chunk_start(size_t chunk) const { return start() + chunk * kChunkBytes; }
  ChunkMetadata& metadata(size_t chunk) const {
    return *pointer_to<ChunkMetadata>(address_of(this) + kMetadataOffset + chunk * metadata_stride);
  }

  PageHeap* owner;
  Relaxed<uint16_t>* tags;
  uint32_t index;               // among the owner's
  uint32_t first_chunk;         // random, to make addresses harder to guess
  Relaxed<uint32_t> chunk_end;  // above every chunk that was ever claimed
  ChunkBounds bounds;
  Chunk chunks[kRegionChunks + 1];  // one that is never mapped ends every search
  PageBits bits[(kRegionChunks + 1) * kChunkWords];
};
static_assert(sizeof(Region) <= Region::kTagsOffset);

constexpr size_t page_index(uintptr_t address) { return address % kRegionBytes / kPageBytes; }
constexpr size_t tile_index(uintptr_t address) { return address % kRegionBytes / kTileBytes; }
constexpr size_t chunk_index(uintptr_t address) { return address % kRegionBytes / kChunkBytes; }

// The rest requires that the address lies in a chunk that is mapped.

inline Region& region_at(uintptr_t address) {
  return *pointer_to<Region>(align_down(address, kRegionBytes) + Region::kOffset);
}

inline Span& span_at(uintptr_t address) {
  return region_at(address).metadata(chunk_index(address)).spans[tile_index(address) % kChunkTiles];
}

// Calls visit(index of the word, mask) for the bits of the pages [first, end).
template <typename Visit>
[[gnu::always_inline]] inline void for_each_word(size_t first, size_t end, Visit&& visit) {
  while (first < end) {
    const size_t count = std::min(end - first, 64 - first % 64);
    visit(first / 64, bit_range(first % 64, count));
    first += count;
  }
}

inline bool is_backed(uintptr_t address) {
  const size_t page = page_index(address);
  return (region_at(address).bits[page / 64].backed.load(std::memory_order_relaxed) >> page % 64) %
         2;
}

// Of the kernel's pages that lie wholly in the range, those that may be resident.
size_t backed_bytes(uintptr_t start, size_t bytes);

// Counts pages of the region as resident, or as returned.
void count_backed(const Region& region, size_t pages, bool backed);

// The next two are for whoever holds the pages, and take no lock. They keep `usage` true.

// The bytes are about to be written to.
void touch(uintptr_t start, size_t bytes);

// Returns to the kernel those of its pages that lie wholly in the range. Requires that they lie on
// no huge page. Returns the bytes that were resident.
size_t purge(uintptr_t start, size_t bytes);

}  // namespace poolalloc::heap
