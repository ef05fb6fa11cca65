#include "cache/batch.hpp"

#include "heap/block_return.hpp"

namespace poolalloc::cache {

using os::rseq::kAddressShift;

Batch Batch::link(SizeClass size_class, std::span<const heap::BlockGroup> groups) {
  const size_t bytes = heap::kClasses[size_class].bytes;
  const uint64_t secret = fast_path.secret;
  size_t room = list_capacity(size_class);
  const uintptr_t first = groups[0].base + std::countr_zero(groups[0].mask) * bytes;
  uintptr_t last = first;
  for (const heap::BlockGroup group : groups) {
    for (uint64_t mask = group.mask; mask != 0; mask &= mask - 1) {
      const uintptr_t block = group.base + std::countr_zero(mask) * bytes;
      prefetch_for_writing(block);
      set_link(last, block, secret);
      last = block;
      --room;
    }
  }
  set_link(last, 0, secret);
  return Batch((first << kAddressShift) + room);
}

Batch Batch::split(SizeClass size_class) {
  const size_t kept = (count(size_class) + 1) / 2;
  Batch rest = *this;
  void* last = nullptr;
  for (size_t i = 0; i < kept; ++i) {
    if (rest.empty()) report_misuse("double free or corrupted free list", pointer_to(first()));
    last = rest.pop();
  }
  set_link(address_of(last), 0, fast_path.secret);
  word_ += rest.count(size_class);
  return rest;
}

void Batch::return_to_spans(Tag tag) {
  // A list that a double free has made circular ends when its block comes back a second time.
  heap::return_blocks(
      tag, [rest = *this]() mutable { return rest.empty() ? 0 : address_of(rest.pop()); });
  word_ = 0;
}

}  // namespace poolalloc::cache
