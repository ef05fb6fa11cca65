#include "heap/direct.hpp"

#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kFirstThreshold = 4 * kMiB;
// Far below the kernel's limit on mappings.
constexpr size_t kMaxBlocks = 2048;

constinit Relaxed<size_t> largest_freed;
constinit std::atomic<size_t> block_count{0};
constinit std::atomic<size_t> block_bytes{0};

// Above this, a mapping pays even when repeated: by its zeros, by mremap, or by sheer size.
size_t always_direct_bytes(Filling filling) {
  return filling == Filling::kFromAnEnd ? kGiB : 32 * kMiB;
}

size_t mapping_bytes(size_t bytes) {
  return align_up(std::max(bytes, kMinDirectBytes), os::page_size());
}

void enter(uintptr_t start, size_t bytes, void* note) {
  Chunk& chunk = chunk_at(start);
  chunk.direct_start.set(start);
  chunk.direct_note.set(note);
  chunk.direct_bytes.store(bytes, std::memory_order_relaxed);
}

void account(size_t old_bytes, size_t new_bytes) {
  block_bytes.fetch_add(new_bytes - old_bytes, std::memory_order_relaxed);
  if (new_bytes > old_bytes) {
    usage.did_map(new_bytes - old_bytes);
    usage.grew(new_bytes - old_bytes);
  } else {
    usage.did_unmap(old_bytes - new_bytes);
    usage.shrank(old_bytes - new_bytes);
  }
}

}  // namespace

bool prefers_direct(size_t bytes, Filling filling) {
  if (bytes >= kGiB) return true;
  return bytes >= kFirstThreshold && direct_block_count() < kMaxBlocks &&
         (bytes > largest_freed.get() || bytes >= always_direct_bytes(filling));
}

void* allocate_direct(size_t bytes, size_t alignment, Filling filling, os::NodeId node,
                      void* note) {
  const size_t length = mapping_bytes(bytes);
  const uintptr_t start = os::map_aligned(length, std::max(alignment, os::page_size()));
  if (start == 0) return nullptr;
  if (!cover(start, 1)) {
    os::unmap(start, length);
    return nullptr;
  }
  os::advise_huge(start, length, deserves_huge_pages(length, filling));
  os::prefer_node(start, length, node);
  enter(start, length, note);
  block_count.fetch_add(1, std::memory_order_relaxed);
  account(0, length);
  return pointer_to(start);
}

void* resize_direct(Chunk& chunk, size_t bytes) {
  SpareLeaf leaf;
  if (!leaf) return nullptr;
  const uintptr_t old_start = chunk.direct_start.get();
  void* note = chunk.direct_note.get();
  // Leave the map first: once the block has moved, another thread may be given its address.
  const size_t old_length = chunk.direct_bytes.exchange(0, std::memory_order_relaxed);
  const size_t length = mapping_bytes(bytes);
  const uintptr_t start = os::remap(old_start, old_length, length);
  if (start == 0) {
    enter(old_start, old_length, note);
    return nullptr;
  }
  leaf.cover(start);
  enter(start, length, note);
  account(old_length, length);
  return pointer_to(start);
}

bool free_direct(Chunk& chunk) {
  const uintptr_t start = chunk.direct_start.get();
  const size_t length = chunk.direct_bytes.exchange(0, std::memory_order_relaxed);
  if (length == 0) return false;
  // munmap fails if splitting a merged mapping would exceed the kernel's limit.
  if (!os::unmap(start, length)) os::purge(start, length);
  if (length > largest_freed.get()) largest_freed.set(length);
  block_count.fetch_sub(1, std::memory_order_relaxed);
  account(length, 0);
  return true;
}

size_t direct_block_count() { return block_count.load(std::memory_order_relaxed); }
size_t direct_block_bytes() { return block_bytes.load(std::memory_order_relaxed); }

}  // namespace poolalloc::heap
