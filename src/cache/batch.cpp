#include "cache/batch.hpp"

namespace poolalloc::cache {

using os::rseq::kAddressShift;

Batch Batch::link(SizeClass size_class, std::span<const heap::BlockGroup> groups) {
  const size_t bytes = heap::kClasses[size_class].bytes;
  const uint64_t secret = fast_path.secret;
  size_t room = list_capacity(size_class);
  uint64_t first_link = 0;
  uint64_t* link = &first_link;
  for (const heap::BlockGroup group : groups) {
    for (uint64_t mask = group.mask; mask != 0; mask &= mask - 1) {
      const uintptr_t block = group.base + std::countr_zero(mask) * bytes;
      *link = (block << kAddressShift) ^ secret;
      link = pointer_to<uint64_t>(block);
      --room;
    }
  }
  *link = secret;
  return Batch((first_link ^ secret) + room);
}

Batch Batch::split(SizeClass size_class) {
  const size_t kept = (count(size_class) + 1) / 2;
  Batch rest = *this;
  void* last = nullptr;
  for (size_t i = 0; i < kept; ++i) {
    if (rest.empty()) report_misuse("double free or corrupted free list", pointer_to(first()));
    last = rest.pop();
  }
  *static_cast<uint64_t*>(last) = fast_path.secret;
  word_ += rest.count(size_class);
  return rest;
}

void Batch::return_to_spans(Tag tag) {
  heap::BlockReturn blocks(tag);
  Batch rest = *this;
  // A list that a double free has made circular ends when its block comes back a second time.
  while (!rest.empty()) blocks.add(address_of(rest.pop()));
  word_ = 0;
}

}  // namespace poolalloc::cache
