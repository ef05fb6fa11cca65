// The spans of one size class in one domain.
#pragma once

#include <span>

#include "base/list.hpp"
#include "base/lock.hpp"
#include "heap/page_map.hpp"

namespace poolalloc::heap {

// Counted by the reclaimer.
inline constinit Relaxed<uint32_t> current_epoch;

// Block i of the group starts at base + i * bytes.
struct BlockGroup {
  uintptr_t base;
  uint64_t mask;
};

// The blocks that one word of a span's bitmap stands for.
struct ReturnedGroup {
  uintptr_t start() const { return align_down(start_plus_word, kTileBytes); }
  size_t word() const { return start_plus_word % kTileBytes; }
  uintptr_t lowest_of(uint64_t blocks, size_t bytes) const {
    return start() + (word() * 64 + std::countr_zero(blocks)) * bytes;
  }

  uintptr_t start_plus_word;
  uint64_t mask;
  Span* span;  // once it has been checked
};

struct Carving {
  size_t wanted;  // blocks
  std::span<BlockGroup> groups;
  bool zeroed = false;  // the caller will `clear` and `touch` the blocks itself
  size_t filled = 0;    // groups
};

// Blocks come from open spans, and first from those that were full most recently. A closed span has
// another tag, so what is freed to it is not reused and it can empty. It is reopened when no open
// one is left. Nothing depends on which of the two tags a free has read.
//
// All zero bits are an empty set.
class alignas(kPadding) SpanSet {
 public:
  // Adds to `carving` as far as it can. With `resident_only`, it reopens no span that lacks pages.
  void take(Carving& carving, bool resident_only = false);
  // Makes small blocks of the run, and takes from those.
  void take_new(Tag tag, Span& span, Carving& carving);
  // Aborts if a block is free already. Spans that are now empty go to `empty`, without tags.
  void give(SizeClass size_class, std::span<const ReturnedGroup> groups, List<Span>& empty);

  // The next three are for the reclaimer, and do nothing unless the span is one of the set's.

  // Closes the span if it has `least_free` blocks free, and makes it the first to be reopened.
  void close(SizeClass size_class, Span& span, size_t least_free);
  // Sets gap_pages, for a closed span.
  void measure(SizeClass size_class, Span& span);
  // Returns the free pages of a closed span to the kernel. They must lie on no huge page.
  void sweep(SizeClass size_class, Span& span, List<Span>& empty);

  size_t span_count() const { return span_count_.get(); }
  size_t free_blocks() const { return free_blocks_.get(); }
  // Of the free blocks.
  size_t closed_blocks() const { return closed_blocks_.get(); }

  bool is_free(uintptr_t block);
  // For checks, which hold the lock.
  const List<Span>& list(bool closed) const { return closed ? closed_ : open_; }
  Lock& lock() { return lock_; }

 private:
  void take_from(Span& span, Carving& carving);
  void retire(Span& span, List<Span>& empty);

  Lock lock_;
  // The lock guards the rest. Full spans are open, and on no list.
  List<Span> open_;
  List<Span> closed_;
  Relaxed<size_t> span_count_;
  Relaxed<size_t> free_blocks_;
  Relaxed<size_t> closed_blocks_;
};

}  // namespace poolalloc::heap
