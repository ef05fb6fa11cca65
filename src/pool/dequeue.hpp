// A fixed ring with one producer and many consumers.
#pragma once

#include <atomic>
#include <cstdint>
#include <type_traits>

#include "pool/platform.hpp"

namespace poolalloc::pool {

// The owner pushes and pops at the head; anyone pops at the tail. T{} marks a free slot and an
// empty result, so it cannot be stored.
//
// Head and tail count modulo 2^32 and share one word, so a single compare-and-swap settles the
// race for the last value. The values are in the slots [tail, head), modulo the capacity.
//
// Slots are read and written relaxed: the word publishes them, and a slot's reuse is ordered by
// that slot alone, since the pop that clears it has read it before.
template <typename T, typename Platform = NativePlatform>
class PoolDequeue {
  static_assert(std::is_trivially_copyable_v<T> && sizeof(T) <= sizeof(uint64_t));

 public:
  using Slot = typename Platform::template Atomic<T>;

  // `slots` all hold T{}. `capacity` is a power of two, at most 2^30. Both counters begin at
  // `start`.
  PoolDequeue(Slot* slots, uint32_t capacity, uint32_t start = 0)
      : ends_(pack(start, start)), slots_(slots), mask_(capacity - 1) {}

  uint32_t capacity() const { return mask_ + 1; }

  uint32_t size() const {
    // Sequentially consistent, to pair with push_head: see NonemptyBit.
    const uint64_t ends = ends_.load(std::memory_order_seq_cst);
    return head_of(ends) - tail_of(ends);
  }

  // Owner only. Returns false if the ring is full.
  bool push_head(T value) {
    // Relaxed: only the owner moves the head, and a stale tail errs towards "full".
    const uint64_t ends = ends_.load(std::memory_order_relaxed);
    if (tail_of(ends) + capacity() == head_of(ends)) return false;
    Slot& slot = slots_[head_of(ends) & mask_];
    // A thief may have won this slot and not yet read it.
    if (slot.load(std::memory_order_relaxed) != T{}) return false;
    slot.store(value, std::memory_order_relaxed);
    // Releases the slot, and whatever the value points to, to thieves. Sequentially consistent for
    // the sake of NonemptyBit. A carry out of the head falls off the top of the word.
    ends_.fetch_add(pack(1, 0), std::memory_order_seq_cst);
    return true;
  }

  // Owner only.
  T pop_head() {
    // Relaxed: the slot was filled by this owner, or by one that handed over through a pin.
    uint64_t ends = ends_.load(std::memory_order_relaxed);
    while (head_of(ends) != tail_of(ends)) {
      const uint32_t head = head_of(ends) - 1;
      if (ends_.compare_exchange_weak(ends, pack(head, tail_of(ends)), std::memory_order_relaxed)) {
        return take(head);
      }
    }
    return T{};
  }

  T pop_tail() {
    uint64_t ends = ends_.load(std::memory_order_relaxed);  // only a guess for the exchange
    while (head_of(ends) != tail_of(ends)) {
      const uint32_t tail = tail_of(ends);
      // Acquire pairs with push_head. The slot is read only after the win: a pop and a push at the
      // head leave the word as it was, with another value in the slot.
      if (ends_.compare_exchange_weak(ends, pack(head_of(ends), tail + 1),
                                      std::memory_order_acquire)) {
        return take(tail);
      }
    }
    return T{};
  }

  // Exact at rest. Otherwise it may miss values, or show ones that have just been taken.
  template <typename Visit>
  void for_each(Visit&& visit) const {
    const uint64_t ends = ends_.load(std::memory_order_acquire);  // pairs with push_head
    for (uint32_t index = tail_of(ends); index != head_of(ends); ++index) {
      const T value = slots_[index & mask_].load(std::memory_order_relaxed);
      if (value != T{}) visit(value);
    }
  }

 private:
  static constexpr uint64_t pack(uint32_t head, uint32_t tail) {
    return uint64_t{head} << 32 | tail;
  }
  static constexpr uint32_t head_of(uint64_t ends) { return static_cast<uint32_t>(ends >> 32); }
  static constexpr uint32_t tail_of(uint64_t ends) { return static_cast<uint32_t>(ends); }

  T take(uint32_t index) {
    Slot& slot = slots_[index & mask_];
    const T value = slot.load(std::memory_order_relaxed);
    slot.store(T{}, std::memory_order_relaxed);
    return value;
  }

  typename Platform::template Atomic<uint64_t> ends_;
  Slot* const slots_;
  const uint32_t mask_;
};

}  // namespace poolalloc::pool
