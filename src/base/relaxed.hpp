#pragma once

#include <atomic>

namespace poolalloc {

// A value that one thread at a time writes and any thread may glance at. It orders nothing, and its
// updates are a plain load and a plain store.
template <typename T>
class Relaxed {
 public:
  constexpr Relaxed() = default;
  constexpr explicit Relaxed(T value) : value_(value) {}

  T get() const { return value_.load(std::memory_order_relaxed); }
  void set(T value) { value_.store(value, std::memory_order_relaxed); }
  void add(T amount) { set(get() + amount); }
  void subtract(T amount) { set(get() - amount); }

 private:
  std::atomic<T> value_{};
};

}  // namespace poolalloc
