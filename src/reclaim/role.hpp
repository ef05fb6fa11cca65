// One thread at a time has the role of the reclaimer, mostly for one step. It is not a Lock: no
// allocation needs it until memory has run out, and fork does not wait for it.
#pragma once

#include <atomic>

#include "cache/thread_cache.hpp"
#include "os/process.hpp"

namespace poolalloc::reclaim {

class [[nodiscard]] Role {
 public:
  // Never granted to a thread that has it already, as in a signal handler. Nor does an atfork
  // handler wait: its thread holds every lock, and the role's holder may need one. Those that do
  // not wait give way to those that do.
  explicit Role(bool wait) {
    if (mine_ || (!wait && waiters_.load(std::memory_order_relaxed) != 0)) return;
    while (taken_.exchange(true, std::memory_order_acquire)) {
      if (!wait || cache::cache_lock.held_by_caller()) return;
      waiters_.fetch_add(1, std::memory_order_relaxed);
      os::sleep_for(os::kMillisecond / 4);
      waiters_.fetch_sub(1, std::memory_order_relaxed);
    }
    mine_ = granted_ = true;
  }
  ~Role() {
    if (!granted_) return;
    // In this order, or the child of a signal handler in between would keep it for good.
    mine_ = false;
    std::atomic_signal_fence(std::memory_order_seq_cst);
    taken_.store(false, std::memory_order_release);
  }
  Role(const Role&) = delete;
  Role& operator=(const Role&) = delete;

  explicit operator bool() const { return granted_; }
  static bool is_mine() { return mine_; }

  // What a vanished reclaimer had in hand is lost to the child.
  static void reset_after_fork() {
    waiters_.store(0, std::memory_order_relaxed);
    taken_.store(mine_, std::memory_order_relaxed);
  }

 private:
  static inline constinit std::atomic<bool> taken_{false};
  static inline constinit std::atomic<uint32_t> waiters_{0};
  static inline constinit thread_local bool mine_ = false;
  bool granted_ = false;
};

}  // namespace poolalloc::reclaim
