// Chooses the allocations that the heap profile records.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/bits.hpp"

namespace poolalloc::profile {

// The bytes that a thread allocates are cut into windows, and one byte of each window is marked at
// random. The allocation that holds a mark stands for a whole window. Every byte has the same
// chance, so no pattern of sizes and no length of a thread's life biases the estimate, and it
// varies less than with independent marks. An allocation as big as a window just stands for itself.
class Sampler {
 public:
  static constexpr size_t kWindow = 512 * kKiB;

  bool can_skip(size_t size) const { return size < until_event_; }

  // Counts an allocation that is certainly not sampled, or returns false and counts nothing.
  bool skip(size_t size) {
    if (!can_skip(size)) return false;
    until_event_ -= size;
    return true;
  }

  // Takes back the last skip, for an allocation that will be counted anew.
  void unskip(size_t size) { until_event_ += size; }

  // Counts any allocation. Returns the bytes that it stands for, or 0 if it is not sampled.
  size_t weigh(size_t size) {
    if (size >= kWindow) return size;
    size_t weight = 0;
    while (size > until_event_) {
      size -= until_event_;
      if (after_mark_ != 0) {
        weight += kWindow;
        until_event_ = after_mark_;
        after_mark_ = 0;
      } else {
        until_event_ = next_random() % kWindow;
        after_mark_ = kWindow - until_event_;
      }
    }
    until_event_ -= size;
    return weight;
  }

  bool seeded() const { return random_ != 0; }
  void seed(uint64_t value) { random_ = value | 1; }

 private:
  // A linear congruential generator, of which only the upper bits are any good.
  uint64_t next_random() {
    random_ = random_ * 6364136223846793005U + 1442695040888963407U;
    return random_ >> 40;
  }

  size_t until_event_ = 0;  // to the window's mark or, past it, to the window's end; <= kWindow
  size_t after_mark_ = 0;   // from the mark to the window's end; 0 once the mark is passed
  uint64_t random_ = 0;
};

}  // namespace poolalloc::profile
