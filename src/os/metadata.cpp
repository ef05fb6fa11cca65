#include "os/metadata.hpp"

#include <cstring>
#include <utility>

#include "base/bits.hpp"

namespace poolalloc::os {
namespace {

constexpr size_t kSlabBytes = 64 * kKiB;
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

// Sets `slab` to 0 if it makes use of it.
void* take_piece(size_t bytes, uintptr_t& slab) {
  const BriefGuard guard(lock);
  if (FreePiece* piece = free_pieces[bytes / kPadding]) {
    free_pieces[bytes / kPadding] = piece->next;
    return std::memset(piece, 0, bytes);
  }
  if (slab_end - slab_next < bytes) {
    if (slab == 0) return nullptr;
    slab_next = std::exchange(slab, 0);
    slab_end = slab_next + kSlabBytes;
  }
  slab_next += bytes;
  return pointer_to(slab_next - bytes);
}

}  // namespace

void* allocate_metadata(size_t bytes, NodeId node) {
  if (has_own_mapping(bytes, node)) {
    bytes = align_up(bytes, page_size());
    const uintptr_t start = map_small_pages(bytes);
    if (start != 0) prefer_node(start, bytes, node);
    return pointer_to(start);
  }
  bytes = align_up(bytes, kPadding);
  // The slab is mapped without the lock, and goes back if another thread was quicker.
  uintptr_t slab = 0;
  void* piece = take_piece(bytes, slab);
  if (piece == nullptr && (slab = map_small_pages(kSlabBytes)) != 0)
    piece = take_piece(bytes, slab);
  if (slab != 0) unmap(slab, kSlabBytes);
  return piece;
}

void free_metadata(void* memory, size_t bytes, NodeId node) {
  if (has_own_mapping(bytes, node)) {
    unmap(address_of(memory), align_up(bytes, page_size()));
    return;
  }
  auto* piece = static_cast<FreePiece*>(memory);
  FreePiece*& list = free_pieces[divide_up(bytes, kPadding)];
  const BriefGuard guard(lock);
  piece->next = list;
  list = piece;
}

void for_each_metadata_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::os
