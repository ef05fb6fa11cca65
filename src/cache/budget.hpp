// One figure bounds the bytes in all caches. It grows with the heap and with the CPUs at work, and
// is cut while misses are too rare to cost any time.
#pragma once

#include <algorithm>
#include <atomic>

#include "base/relaxed.hpp"
#include "cache/policy.hpp"

namespace poolalloc::cache {

// Threads race on it, and the last word is as good as any.
class alignas(kPadding) Budget {
 public:
  // The capacity of one CPU's lists together, or of one thread's.
  size_t list_bytes() const { return list_bytes_.get(); }
  // What all chains hold together.
  size_t chain_bytes() const { return chain_bytes_.get(); }

  // Call as the heap's size changes. `cap` is for when memory is short, and otherwise 0.
  void review(size_t heap, size_t cap);
  // A cache has come into use, or has gone out of it.
  void count_caches(int change);

  // Each epoch halves the budget. Frequent misses restore it.
  bool is_whole() const { return halvings_.get() == 0; }
  void halve() { halvings_.set(std::min(halvings_.get() + 1, policy::kMostHalvings)); }
  void restore() { halvings_.set(0); }

 private:
  Relaxed<int> halvings_{policy::kMostHalvings};
  Relaxed<size_t> list_bytes_;
  Relaxed<size_t> chain_bytes_;
  Relaxed<size_t> heap_bytes_;
  Relaxed<size_t> cap_;
  std::atomic<int> caches_{0};
};

inline constinit Budget budget;

}  // namespace poolalloc::cache
