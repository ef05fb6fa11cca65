#include "heap/page_map.hpp"

#include "os/memory.hpp"

namespace poolalloc::heap {
namespace {

// Left over from the last SpareLeaf, so that the next one needs no system call.
constinit std::atomic<Leaf*> unused_leaf{nullptr};

size_t leaf_mapping_bytes() { return align_up(sizeof(Leaf), os::page_size()); }

}  // namespace

constinit std::atomic<Leaf*> page_map_root[size_t{1} << (kAddressBits - kLeafShift)] = {};

SpareLeaf::SpareLeaf() : leaf_(unused_leaf.exchange(nullptr, std::memory_order_acquire)) {
  if (leaf_ == nullptr) leaf_ = pointer_to<Leaf>(os::map_small_pages(leaf_mapping_bytes()));
}

SpareLeaf::~SpareLeaf() {
  if (leaf_ == nullptr) return;
  if (Leaf* other = unused_leaf.exchange(leaf_, std::memory_order_acq_rel)) {
    os::unmap(address_of(other), leaf_mapping_bytes());
  }
}

void SpareLeaf::cover(uintptr_t address) {
  Leaf* none = nullptr;
  if (page_map_root[address >> kLeafShift].compare_exchange_strong(none, leaf_,
                                                                   std::memory_order_acq_rel)) {
    leaf_ = nullptr;
  }
}

bool cover(uintptr_t start, size_t bytes) {
  if ((start + bytes - 1) >> kAddressBits != 0) return false;
  for (uintptr_t at = align_down(start, kLeafBytes); at < start + bytes; at += kLeafBytes) {
    if (find_leaf(at) != nullptr) continue;
    SpareLeaf leaf;
    if (!leaf) return false;
    leaf.cover(at);
  }
  return true;
}

}  // namespace poolalloc::heap
