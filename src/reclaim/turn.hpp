// One thread at a time is the reclaimer. A turn is not a Lock: no allocation needs one to succeed
// until memory has run out, and fork does not wait for it.
#pragma once

#include <atomic>

#include "cache/private_cache.hpp"
#include "os/process.hpp"

namespace poolalloc::reclaim {

class [[nodiscard]] Turn {
 public:
  // Never granted to a thread that has it already, as in a signal handler. Nor does an atfork
  // handler wait: its thread holds every lock, and the turn's holder may need one.
  explicit Turn(bool wait) {
    if (mine_) return;
    while (taken_.exchange(1, std::memory_order_acquire) != 0) {
      if (!wait || cache::cache_lock.held_by_caller()) return;
      os::sleep_for(os::kMillisecond / 4);
    }
    mine_ = granted_ = true;
  }
  ~Turn() {
    if (!granted_) return;
    taken_.store(0, std::memory_order_release);
    mine_ = false;
  }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;

  explicit operator bool() const { return granted_; }

  // What a vanished reclaimer had in hand is lost to the child.
  static void reset_after_fork() {
    if (!mine_) taken_.store(0, std::memory_order_relaxed);
  }

 private:
  static inline constinit std::atomic<uint32_t> taken_{0};
  static inline constinit thread_local bool mine_ = false;
  bool granted_ = false;
};

}  // namespace poolalloc::reclaim
