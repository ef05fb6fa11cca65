// From any address to what the heap knows about it, in two levels. Reads take no lock.
#pragma once

#include <algorithm>
#include <atomic>

#include "base/bits.hpp"
#include "base/relaxed.hpp"
#include "heap/size_class.hpp"
#include "heap/span.hpp"

namespace poolalloc::heap {

class PageHeap;

struct ChunkMetadata {
  Span spans[kChunkPages];
  uint64_t free_bits[kChunkPages][kMaxSpanBlocks / 64];
};

// The masks have a bit for each page. The owner's lock guards all but the last group of fields.
struct Chunk {
  enum class Advice : uint8_t {
    kSmallPages,
    kHugePage,
    kBroken,  // small pages, until every page is in use again
  };

  uint64_t idle() const { return free & backed; }

  Relaxed<PageHeap*> owner;  // null unless the chunk is mapped as part of a page heap
  ChunkMetadata* metadata;
  uintptr_t start;
  uint64_t free;
  uint64_t backed;          // may be resident; ~free is a subset
  Relaxed<uint64_t> dirty;  // may not be zero; for a page in use, as of when it was handed out
  uint64_t aged[2];         // idle at the last epoch, and at the last two
  Chunk* next;
  Chunk* previous;
  bool listed;  // on the owner's list of chunks with idle pages
  Advice advice;

  // The block with a mapping of its own that starts in this chunk. It was freed if bytes is 0.
  Relaxed<uintptr_t> direct_start;
  std::atomic<size_t> direct_bytes;
  Relaxed<size_t> direct_requested;
  Relaxed<void*> direct_note;
};

inline constexpr int kAddressBits = 48;
inline constexpr int kLeafShift = 33;
inline constexpr size_t kLeafBytes = size_t{1} << kLeafShift;

struct Leaf {
  Relaxed<uint16_t>& tag(uintptr_t address) { return tags[address % kLeafBytes / kPageBytes]; }
  Chunk& chunk(uintptr_t address) { return chunks[address % kLeafBytes / kChunkBytes]; }

  Relaxed<uint16_t> tags[kLeafBytes / kPageBytes];
  Chunk chunks[kLeafBytes / kChunkBytes];
};

// Leaves are never removed.
extern std::atomic<Leaf*> page_map_root[size_t{1} << (kAddressBits - kLeafShift)];

inline Leaf* find_leaf(uintptr_t address) {
  if (address >> kAddressBits != 0) return nullptr;
  // Acquire: the thread that mapped the leaf may be unrelated to this one.
  return page_map_root[address >> kLeafShift].load(std::memory_order_acquire);
}

inline Tag tag_at(uintptr_t address) {
  Leaf* leaf = find_leaf(address);
  return leaf == nullptr ? 0 : leaf->tag(address).get();
}

inline Chunk* find_chunk(uintptr_t address) {
  Leaf* leaf = find_leaf(address);
  return leaf == nullptr ? nullptr : &leaf->chunk(address);
}

constexpr size_t page_in_chunk(uintptr_t address) { return address % kChunkBytes / kPageBytes; }
constexpr uint64_t page_bit(uintptr_t address) { return uint64_t{1} << page_in_chunk(address); }

// The rest requires that the address lies in a leaf, and for spans in a page heap.

inline Leaf& leaf_at(uintptr_t address) {
  return *page_map_root[address >> kLeafShift].load(std::memory_order_acquire);
}

inline Chunk& chunk_at(uintptr_t address) { return leaf_at(address).chunk(address); }

inline Span& span_at(uintptr_t address) {
  return chunk_at(address).metadata->spans[page_in_chunk(address)];
}

inline void set_tag(uintptr_t address, Tag tag) { leaf_at(address).tag(address).set(tag); }

// Calls visit(chunk, mask) for each chunk that holds some of the pages.
template <typename Visit>
void for_each_chunk(uintptr_t start, size_t pages, Visit&& visit) {
  while (pages != 0) {
    const size_t first = page_in_chunk(start);
    const size_t count = std::min(pages, kChunkPages - first);
    visit(chunk_at(start), bit_range(first, count));
    start += count * kPageBytes;
    pages -= count;
  }
}

// Makes the leaves for a range. False if memory has run out.
bool cover(uintptr_t start, size_t bytes);

// A leaf in hand, for a caller that learns an address only when it is too late to fail.
class SpareLeaf {
 public:
  SpareLeaf();
  ~SpareLeaf();
  SpareLeaf(const SpareLeaf&) = delete;
  SpareLeaf& operator=(const SpareLeaf&) = delete;

  explicit operator bool() const { return leaf_ != nullptr; }
  void cover(uintptr_t address);

 private:
  Leaf* leaf_;
};

}  // namespace poolalloc::heap
