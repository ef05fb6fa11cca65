// A list of free blocks of one size class, in one word. The same word is a private list, where the
// rseq sections work on it, and an element of a poolChain. os/rseq.hpp gives the layout.
//
// For a class that is not small the "blocks" are the Spans of its runs, so that caching a run
// touches none of its pages.
#pragma once

#include <span>

#include "base/text.hpp"
#include "cache/fast_path.hpp"
#include "heap/span_set.hpp"

namespace poolalloc::cache {

using heap::SizeClass;
using heap::Tag;

class Batch {
 public:
  static constexpr size_t kMaxCapacity = os::rseq::kRoomMask;

  constexpr Batch() = default;
  explicit constexpr Batch(uint64_t word) : word_(word) {}
  // `first` leads to `count` blocks; count <= capacity <= kMaxCapacity.
  constexpr Batch(uintptr_t first, size_t count, size_t capacity)
      : word_(first << os::rseq::kAddressShift | capacity << os::rseq::kCapacityShift |
              (capacity - count)) {}

  // Links the blocks group by group, each in address order. Requires at least one, and no empty
  // group.
  static Batch link(SizeClass size_class, std::span<const heap::BlockGroup> groups);

  uint64_t word() const { return word_; }
  uintptr_t first() const { return word_ >> os::rseq::kAddressShift; }
  bool empty() const { return first() == 0; }
  size_t room() const { return word_ & os::rseq::kRoomMask; }
  size_t capacity() const { return word_ >> os::rseq::kCapacityShift & kMaxCapacity; }
  size_t count() const { return capacity() - room(); }

  // With room for that many blocks in all, or none if it has more.
  Batch with_capacity(size_t blocks) const { return {first(), count(), std::max(blocks, count())}; }

  // Requires room.
  void push(void* block) {
    POOLALLOC_ASSERT(room() != 0);
    set_link(address_of(block), first(), fast_path.secret);
    word_ = (address_of(block) << os::rseq::kAddressShift) + static_cast<uint16_t>(word_) - 1;
  }

  // Requires a block. Aborts if its link was overwritten.
  void* pop() {
    auto* block = pointer_to<uint64_t>(first());
    const uint64_t step = std::rotl(*block ^ fast_path.secret, os::rseq::kLinkRotation);
    if ((step & os::rseq::kLinkCheckMask) != 0 || room() == capacity()) [[unlikely]] {
      report_misuse("corrupted free list, as after a double free or a write to a freed block",
                    block);
    }
    word_ += step + 1;
    return block;
  }

  // How many of its first `links` lead to the next block up, or to the next one down, in a row.
  size_t ordered_links(size_t block_bytes, size_t links) const {
    const uint64_t link = *pointer_to<uint64_t>(first());
    const size_t step =
        link == link_for(block_bytes, fast_path.secret) ? block_bytes : -block_bytes;
    size_t ordered = 0;
    while (ordered < links &&
           *pointer_to<uint64_t>(first() + ordered * step) == link_for(step, fast_path.secret)) {
      ++ordered;
    }
    return ordered;
  }

  // Keeps the first half and returns the rest. Requires two blocks.
  Batch split();

  // Gives every block back to its span, or every run to its page heap.
  static void return_to_heap(SizeClass size_class, std::span<const Batch> batches);
  void return_to_heap(SizeClass size_class) const { return_to_heap(size_class, {this, 1}); }

 private:
  static void set_link(uintptr_t block, uintptr_t next, uint64_t secret) {
    *pointer_to<uint64_t>(block) = link_for(next - block, secret);
  }
  static uint64_t link_for(uint64_t step, uint64_t secret) {
    return std::rotr(step << os::rseq::kAddressShift, os::rseq::kLinkRotation) ^ secret;
  }

  uint64_t word_ = 0;
};

}  // namespace poolalloc::cache
