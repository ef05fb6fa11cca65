#include "os/metadata.hpp"

#include <cstring>

#include "base/bits.hpp"

namespace poolalloc::os {
namespace {

constexpr size_t kSlabBytes = 256 * kKiB;
constexpr size_t kLargestPiece = 16 * kKiB;

struct FreePiece {
  FreePiece* next;
};

constinit Lock lock;
// Guarded by `lock`.
constinit uintptr_t slab_next = 0;
constinit uintptr_t slab_end = 0;
constinit FreePiece* free_pieces[kLargestPiece / kPadding + 1] = {};

bool has_own_mapping(size_t bytes, NodeId node) { return bytes > kLargestPiece || node != kNoNode; }

}  // namespace

void* allocate_metadata(size_t bytes, NodeId node) {
  if (has_own_mapping(bytes, node)) {
    bytes = align_up(bytes, page_size());
    const uintptr_t start = map_small_pages(bytes);
    if (start != 0) prefer_node(start, bytes, node);
    return pointer_to(start);
  }
  bytes = align_up(bytes, kPadding);
  const Guard guard(lock);
  if (FreePiece* piece = free_pieces[bytes / kPadding]) {
    free_pieces[bytes / kPadding] = piece->next;
    return std::memset(piece, 0, bytes);
  }
  if (slab_end - slab_next < bytes) {
    const uintptr_t slab = map_small_pages(kSlabBytes);
    if (slab == 0) return nullptr;
    slab_next = slab;
    slab_end = slab + kSlabBytes;
  }
  slab_next += bytes;
  return pointer_to(slab_next - bytes);
}

void free_metadata(void* memory, size_t bytes, NodeId node) {
  if (has_own_mapping(bytes, node)) {
    unmap(address_of(memory), align_up(bytes, page_size()));
    return;
  }
  auto* piece = static_cast<FreePiece*>(memory);
  FreePiece*& list = free_pieces[divide_up(bytes, kPadding)];
  const Guard guard(lock);
  piece->next = list;
  list = piece;
}

void for_each_metadata_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::os
