// One page heap and its spans, for each NUMA node.
#pragma once

#include <atomic>

#include "heap/page_heap.hpp"
#include "heap/run_cache.hpp"
#include "heap/span_set.hpp"

namespace poolalloc::heap {

// Of one size class.
struct SpanTotals {
  size_t spans = 0;
  size_t free_blocks = 0;
  size_t purged_bytes = 0;
};

// The spans are divided into stripes, one for each shard as far as they go. A span stays in the
// stripe that made it, and its blocks return there. So CPUs that do not pass blocks to each other
// share neither cache lines nor locks. All zero bits are an empty arena.
class Arena {
 public:
  // Fork takes the locks of each, and each may hold a partial span of every class.
  static constexpr uint32_t kMaxStripes = 16;

  // Takes up to `wanted` blocks. Returns the number of groups filled, 0 if the heap refuses.
  size_t take_blocks(Tag tag, uint32_t shard, size_t wanted, Growth growth,
                     std::span<BlockGroup> groups);

  // Aborts if one of the blocks is free already. Reorders `groups`.
  void give_blocks(Tag tag, std::span<ReturnedGroup> groups);

  bool is_free(Tag tag, uintptr_t block);

  // As those of PageHeap, but through the stripe's RunCache, which keeps the rest of a multiple.
  Span* allocate_run(uint32_t shard, const PageRequest& request);
  void release_run(Span& run);
  void empty_run_caches();

  // Call at each step of growth. Decides whether stripes take each other's blocks before the next.
  void review_borrowing();

  // As SpanSet::sweep, for all sets.
  bool sweep(uint32_t index, uint32_t last_epoch);

  SpanTotals totals(SizeClass size_class) const;
  // Free blocks in spans that are still resident.
  size_t idle_span_bytes() const;
  // Blocks that have left their spans, for the program or a cache.
  size_t live_span_bytes(size_t largest_block = kMaxSmallBytes) const;
  size_t cached_run_bytes() const;

  // Null, or what is wrong.
  const char* verify_spans(Tag tag);

  // Requires arenas_lock.
  void for_each_lock(LockVisitor visit);

  PageHeap pages;

 private:
  struct Stripe {
    SpanSet spans[kClassEnd];
    RunCache runs;
  };

  std::span<Stripe> stripes() { return {stripes_, last_stripe_.get() + 1}; }
  std::span<const Stripe> stripes() const { return {stripes_, last_stripe_.get() + 1}; }
  uint32_t stripe_for(uint32_t shard);
  size_t take_new_span(Tag tag, uint32_t stripe, size_t wanted, Growth growth,
                       std::span<BlockGroup> groups);
  size_t borrow(Tag tag, size_t wanted, std::span<BlockGroup> groups);

  // The highest in use; written under arenas_lock. A stripe needs no setting up.
  alignas(kPadding) Relaxed<uint32_t> last_stripe_;
  Relaxed<bool> borrowing_;
  Stripe stripes_[kMaxStripes];
};

inline uint32_t stripe_of(uint32_t shard) { return shard % Arena::kMaxStripes; }

// Requires a small block that has left its span.
inline uint32_t stripe_at(uintptr_t block) { return span_at(block).first->stripe; }

// Held to add an arena or a stripe, so that fork unlocks exactly those that it locked.
inline constinit Lock arenas_lock;

}  // namespace poolalloc::heap
