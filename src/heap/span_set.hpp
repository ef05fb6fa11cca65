// The spans of one size class in one stripe of an arena.
//
// A span keeps its free blocks in a bitmap, not in a list. So blocks leave in address order however
// they came back, a second free of the same block shows, and free pages hold nothing of ours and
// can be returned while their neighbours live.
#pragma once

#include <span>

#include "base/list.hpp"
#include "base/lock.hpp"
#include "heap/page_heap.hpp"

namespace poolalloc::heap {

// The blocks at base + i * size, for each one i in the mask.
struct BlockGroup {
  uintptr_t base;
  uint64_t mask;
};

// The blocks of one word of a span's bitmap.
struct ReturnedGroup {
  Span* span;
  size_t word;
  uint64_t mask;
};

// Makes a run of pages a span of small blocks, all free. And back: returns true if the run's pages
// went to the kernel.
void format_span(Span& span, Tag tag);
bool unformat_span(Span& span);

// All zero bits are an empty set. The methods take its tag. Those that may empty spans move them to
// `empty`, for the caller to release.
class alignas(64) SpanSet {
 public:
  // Takes up to `wanted` blocks. Returns the number of groups filled.
  size_t take(Tag tag, size_t wanted, std::span<BlockGroup> groups);

  // The same from a newly formatted span, which joins the set.
  size_t take_new(Tag tag, Span& span, size_t wanted, std::span<BlockGroup> groups);

  // Aborts if one of the blocks is free already.
  void give(Tag tag, std::span<const ReturnedGroup> groups, List<Span>& empty);

  // Returns the free kernel pages of spans that were last used in `last_epoch` or before. True if
  // younger spans remain.
  bool sweep(Tag tag, PageHeap& pages, uint32_t last_epoch, List<Span>& empty);

  bool is_free(Tag tag, uintptr_t block);

  size_t span_count() const { return span_count_.get(); }
  size_t free_blocks() const { return free_blocks_.get(); }
  size_t purged_bytes() const { return purged_bytes_.get(); }

  // Null, or what is wrong.
  const char* verify(Tag tag);

  void for_each_lock(LockVisitor visit) { visit(lock_); }

 private:
  size_t take_from(Span& span, const ClassInfo& info, size_t& wanted, std::span<BlockGroup> groups);
  void relist(Span& span, const ClassInfo& info, bool was_full, List<Span>& empty);
  void unlink(Span& span);
  void link_as_recent(Span& span);
  void retire(Span& span, const ClassInfo& info, List<Span>& empty);

  // Guards everything below and the Span records. Full spans are on no list.
  Lock lock_;
  List<Span> partial_;  // by used_epoch, the latest first
  List<Span> swept_;
  Relaxed<size_t> span_count_;
  Relaxed<size_t> free_blocks_;
  Relaxed<size_t> purged_bytes_;
};

// Counts the reclaimer's epochs, by which spans are stamped.
inline constinit Relaxed<uint32_t> current_epoch;

}  // namespace poolalloc::heap
