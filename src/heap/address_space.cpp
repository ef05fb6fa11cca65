#include "heap/address_space.hpp"

#include "heap/usage.hpp"
#include "os/process.hpp"

namespace poolalloc::heap {
namespace {

// Where the next chunks should go; 0 until the first call.
constinit std::atomic<uintptr_t> cursor{0};
constinit Relaxed<uintptr_t> first_chunk;

size_t metadata_stride() { return align_up(sizeof(ChunkMetadata), os::page_size()); }

// The heap grows upwards from a random chunk early in a leaf, so that free runs coalesce across
// mappings, the kernel merges those into one, and one leaf serves the first gigabytes. The place is
// well below the kernel's own mappings, which grow downwards, yet far from the low fixed addresses
// that emulators and sanitizers claim. Nothing is reserved there: a hint that collides is ignored.
uintptr_t choose_start(uintptr_t kernels_choice) {
  const size_t gap = std::min(256 * kGiB, kernels_choice / 4);
  const uintptr_t leaf = align_down(kernels_choice - gap, kLeafBytes);
  return leaf == 0 ? 0 : leaf + align_down(os::random_bits() % (2 * kGiB), kChunkBytes);
}

uintptr_t map_at_cursor(size_t bytes, uintptr_t kernels_choice) {
  uintptr_t hint = cursor.load(std::memory_order_relaxed);
  if (hint == 0) hint = choose_start(kernels_choice);
  uintptr_t start = os::map_aligned(bytes, kChunkBytes, hint);
  if (start != 0 && !cover(start, bytes)) {
    os::unmap(start, bytes);
    start = 0;
  }
  // Also after a collision, to get past the obstacle.
  if (start != 0 && hint != 0) cursor.store(hint + bytes, std::memory_order_relaxed);
  return start;
}

}  // namespace

uintptr_t map_chunks(size_t bytes, os::NodeId node) {
  const size_t metadata_bytes = bytes / kChunkBytes * metadata_stride();
  uintptr_t metadata = os::map_small_pages(metadata_bytes);
  if (metadata == 0) return 0;
  const uintptr_t start = map_at_cursor(bytes, metadata);
  if (start == 0) {
    os::unmap(metadata, metadata_bytes);
    return 0;
  }
  os::prefer_node(metadata, metadata_bytes, node);
  os::prefer_node(start, bytes, node);
  for (uintptr_t at = start; at < start + bytes; at += kChunkBytes) {
    Chunk& chunk = chunk_at(at);
    chunk.start = at;
    chunk.metadata = pointer_to<ChunkMetadata>(metadata);
    metadata += metadata_stride();
  }
  if (first_chunk.get() == 0) first_chunk.set(start);
  usage.did_map(bytes);
  return start;
}

bool unmap_chunks(uintptr_t start, size_t bytes) {
  // Read this first: once the range is unmapped, another arena may map it and fill in its chunks.
  // So that one list can outlive them, each piece of metadata is linked to the next.
  Span* pieces = nullptr;
  for (uintptr_t at = start; at < start + bytes; at += kChunkBytes) {
    Span* piece = chunk_at(at).metadata->spans;
    piece[1].next = pieces;
    pieces = piece;
  }
  if (!os::unmap(start, bytes)) return false;
  while (pieces != nullptr) {
    Span* next = pieces[1].next;
    os::unmap(address_of(pieces), metadata_stride());
    pieces = next;
  }
  if (start + bytes == cursor.load(std::memory_order_relaxed)) {
    cursor.store(start, std::memory_order_relaxed);
  }
  usage.did_unmap(bytes);
  return true;
}

void purge_metadata(const Chunk& chunk, bool spans_too) {
  const size_t kept = spans_too ? 0 : align_up(sizeof chunk.metadata->spans, os::page_size());
  if (kept < metadata_stride()) {
    os::purge(address_of(chunk.metadata) + kept, metadata_stride() - kept);
  }
}

uintptr_t home_leaf_start() { return align_down(first_chunk.get(), kLeafBytes); }

}  // namespace poolalloc::heap
