// A list of free blocks of one tag, in one word. The same word is a private list, where the rseq
// sections work on it, and an element of a poolChain. os/rseq.hpp gives the layout.
#pragma once

#include <span>

#include "base/text.hpp"
#include "cache/fast_path.hpp"
#include "heap/span_set.hpp"

namespace poolalloc::cache {

using heap::SizeClass;
using heap::Tag;

// Blocks up to this size share cache lines, and so gain much from being in address order.
inline constexpr size_t kMaxSortedBytes = 256;

// Set once, by cache::start.
struct ClassLimits {
  uint16_t list_blocks;  // blocks + room, in every list of the class
  // The most that one shard's local chain holds.
  uint16_t chain_batches;
  uint16_t ordered_batches;  // if they are in address order
};
[[gnu::visibility("hidden")]] extern ClassLimits class_limits[heap::kClassEnd];

inline size_t list_capacity(SizeClass size_class) { return class_limits[size_class].list_blocks; }

class Batch {
 public:
  constexpr Batch() = default;
  explicit constexpr Batch(uint64_t word) : word_(word) {}

  static Batch with_room(SizeClass size_class) { return Batch(list_capacity(size_class)); }

  // Links the blocks group by group, each in address order. Requires at least one, and no empty
  // group.
  static Batch link(SizeClass size_class, std::span<const heap::BlockGroup> groups);

  uint64_t word() const { return word_; }
  uintptr_t first() const { return word_ >> os::rseq::kAddressShift; }
  bool empty() const { return first() == 0; }
  size_t room() const { return word_ & os::rseq::kRoomMask; }
  size_t count(SizeClass size_class) const {
    return empty() ? 0 : list_capacity(size_class) - room();
  }

  // Requires room.
  void push(void* block) {
    set_link(address_of(block), first(), fast_path.secret);
    word_ = (address_of(block) << os::rseq::kAddressShift) + room() - 1;
  }

  // Requires a block. Aborts if its link was overwritten.
  void* pop() {
    auto* block = pointer_to<uint64_t>(first());
    const uint64_t step = *block ^ fast_path.secret;
    if ((step & os::rseq::kLinkCheckMask) != 0) [[unlikely]] {
      report_misuse("corrupted free list, as after a write to a freed block", block);
    }
    word_ += step + 1;
    return block;
  }

  // Keeps the first half and returns the rest. Requires two blocks.
  Batch split(SizeClass size_class);

  // Gives every block back to its span.
  void return_to_spans(Tag tag);

 private:
  static void set_link(uintptr_t block, uintptr_t next, uint64_t secret) {
    *pointer_to<uint64_t>(block) = ((next - block) << os::rseq::kAddressShift) ^ secret;
  }

  uint64_t word_ = 0;
};

}  // namespace poolalloc::cache
