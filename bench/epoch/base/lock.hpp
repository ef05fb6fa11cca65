// Takes the place of src/base/lock.hpp in the epoch benchmark, and times every hold. That program
// has one thread, so there is nobody to exclude.
#pragma once

#include <atomic>
#include <cstdint>
#include <ctime>

namespace poolalloc {

struct HoldTimes {
  double cpu_ms;
  double wall_ms;  // also counts the time for which the thread was preempted

  static HoldTimes now() { return {read(CLOCK_THREAD_CPUTIME_ID), read(CLOCK_MONOTONIC)}; }

  static double read(clockid_t clock) {
    timespec time{};
    clock_gettime(clock, &time);
    return static_cast<double>(time.tv_sec) * 1e3 + static_cast<double>(time.tv_nsec) / 1e6;
  }
};

class Lock {
 public:
  static inline constinit bool timing = false;
  static inline constinit uint64_t holds = 0;
  static inline constinit HoldTimes longest{};

  void lock() {
    if (depth_++ == 0 && timing) taken_ = HoldTimes::now();
  }

  bool try_lock() {
    lock();
    return true;
  }

  bool held_by_caller() const { return depth_ != 0; }

  void unlock() {
    if (--depth_ != 0 || !timing) return;
    const HoldTimes end = HoldTimes::now();
    longest = {__builtin_fmax(longest.cpu_ms, end.cpu_ms - taken_.cpu_ms),
               __builtin_fmax(longest.wall_ms, end.wall_ms - taken_.wall_ms)};
    ++holds;
  }

 private:
  uint32_t depth_ = 0;
  HoldTimes taken_{};
};

class [[nodiscard]] Guard {
 public:
  explicit Guard(Lock& lock) : lock_(lock) { lock_.lock(); }
  ~Guard() { lock_.unlock(); }
  Guard(const Guard&) = delete;
  Guard& operator=(const Guard&) = delete;

 private:
  Lock& lock_;
};

using LockVisitor = void (*)(Lock&);

}  // namespace poolalloc
