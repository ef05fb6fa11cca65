#include "cache/batch.hpp"

#include "heap/block_return.hpp"
#include "heap/domain.hpp"

namespace poolalloc::cache {

Batch Batch::link(SizeClass size_class, std::span<const heap::BlockGroup> groups) {
  const size_t bytes = heap::kClasses[size_class].bytes;
  const uint64_t secret = fast_path.secret;
  size_t count = 0;
  const uintptr_t first = groups[0].base + std::countr_zero(groups[0].mask) * bytes;
  uintptr_t last = first;
  for (const heap::BlockGroup group : groups) {
    count += std::popcount(group.mask);
    for (uint64_t mask = group.mask; mask != 0; mask &= mask - 1) {
      const uintptr_t block = group.base + std::countr_zero(mask) * bytes;
      prefetch_for_writing(block);
      set_link(last, block, secret);
      last = block;
    }
  }
  set_link(last, 0, secret);
  return {first, count, count};
}

Batch Batch::split() {
  const size_t kept = (count() + 1) / 2;
  Batch rest = *this;
  uintptr_t last = 0;
  for (size_t i = 0; i < kept; ++i) {
    if (rest.empty()) report_misuse("double free or corrupted free list", pointer_to(first()));
    last = address_of(rest.pop());
  }
  set_link(last, 0, fast_path.secret);
  word_ += rest.count();
  return rest;
}

void Batch::return_to_heap(SizeClass size_class, std::span<const Batch> batches) {
  auto next = [rest = Batch(), batches]() mutable -> uintptr_t {
    while (rest.empty()) {
      if (batches.empty()) return 0;
      rest = batches.front();
      batches = batches.subspan(1);
    }
    return address_of(rest.pop());
  };
  if (size_class < heap::kSmallEnd) return heap::return_blocks(size_class, next);
  while (const uintptr_t span = next()) heap::Domain::give_run(*pointer_to<heap::Span>(span));
}

}  // namespace poolalloc::cache
