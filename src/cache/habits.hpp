// How the slow paths adapt to what one CPU, or one thread, has been doing.
#pragma once

#include "cache/batch.hpp"
#include "cache/reserve.hpp"

namespace poolalloc::cache {

// All zero bits are a fresh start. Threads that were moved off the CPU race on the fields, which
// costs a wrong guess at most.
class Habits {
 public:
  // How many blocks to take from the spans. Linking touches each, so the first batches are short.
  size_t next_carve(SizeClass size_class) {
    Class& habit = classes_[size_class];
    const int doublings = habit.carves.get();
    if (doublings < kMaxDoublings) habit.carves.set(doublings + 1);
    const size_t fitting = heap::kClasses[size_class].index_of(kFirstCarveBytes << doublings);
    // Half a list, so that there is room for the frees that follow.
    const size_t blocks = std::clamp<size_t>(fitting, 1, list_capacity(size_class) / 2 + 1);
    habit.carved.set(std::min(habit.carved.get() + blocks, kMaxCarvedBlocks));
    return blocks;
  }

  // A program that hovers at the edge of a full list would move that list back and forth on every
  // call. Half a list ends that. Splitting walks the list, so long ones wait for more evidence.
  bool is_hovering(SizeClass size_class) {
    Class& habit = classes_[size_class];
    if (!habit.spilled.get()) return false;
    const bool hovering = habit.reversals.get() >= list_capacity(size_class) / 32;
    habit.reversals.set(hovering ? 0 : habit.reversals.get() + 1);
    return hovering;
  }

  void note_refill(SizeClass size_class) {
    classes_[size_class].spilled.set(false);
    if (const size_t ended = teardown_.get()) {
      recent_teardown_.set(std::max(ended, recent_teardown_.get() / 8 * 7));
      teardown_.set(0);
    }
  }

  // Returns how many batches the chain may hold if it is to take this one.
  uint32_t note_spill(SizeClass size_class, bool looks_ordered) {
    Class& habit = classes_[size_class];
    const ClassLimits& limits = class_limits[size_class];
    const size_t bytes = heap::kClasses[size_class].bytes;
    habit.spilled.set(true);
    teardown_.add(limits.list_blocks * bytes);
    // One batch may look ordered, or scrambled, by chance.
    const int order = std::clamp(habit.order.get() + (looks_ordered ? 1 : -1), -2, 1);
    habit.order.set(static_cast<int8_t>(order));
    if (order >= 0) return limits.ordered_batches;

    // The spans restore address order, which about doubles the cost of a small block and later
    // saves a cache miss for each. That pays only if the blocks have left the processor's cache by
    // then. Nor does it pay for a consumer, which frees what others carved: thieves want those.
    const bool large = std::max(teardown_.get(), recent_teardown_.get()) > kWarmBytes;
    if (bytes > kMaxSortedBytes || !large || habit.carved.get() == 0) return limits.chain_batches;
    habit.carved.set(excess(habit.carved.get(), limits.list_blocks));
    return 0;
  }

  Reserve& reserve(SizeClass size_class) { return classes_[size_class].reserve; }

  void note_drain(SizeClass size_class) {
    Class& habit = classes_[size_class];
    habit.carves.set(habit.carves.get() / 2);
    habit.reserve.note_drain();
  }

 private:
  static constexpr size_t kFirstCarveBytes = kKiB;
  static constexpr int kMaxDoublings = 7;
  static constexpr size_t kWarmBytes = 512 * kKiB;
  // Bounds how long a producer that has turned consumer goes on sorting.
  static constexpr size_t kMaxCarvedBlocks = size_t{1} << 20;

  struct Class {
    Relaxed<uint8_t> carves;     // each is twice the last, and a drain halves this
    Relaxed<uint8_t> reversals;  // refills that followed a spill
    Relaxed<bool> spilled;       // since the last refill
    Relaxed<int8_t> order;       // recent batches that looked ordered, less the others
    Relaxed<uint32_t> carved;    // blocks, less those sent back to be sorted
    Reserve reserve;
  };

  // Bytes spilled, of any class, with no refill in between: so far, and the most of late.
  Relaxed<size_t> teardown_;
  Relaxed<size_t> recent_teardown_;
  Class classes_[heap::kClassEnd];
};

}  // namespace poolalloc::cache
