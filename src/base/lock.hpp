// The allocator's mutex.
#pragma once

#include <atomic>
#include <cstdint>
#include <utility>

#include "base/assert.hpp"

namespace poolalloc {

// Spins briefly, then sleeps on a futex. A real-time thread lends the holder its priority instead.
// Others do not, as the kernel then hands the lock from sleeper to sleeper, which is far slower.
//
// There is no lock order, because a thread that holds one Lock never waits for another. The
// exception is the thread that forks, which takes them all. For its sake a Lock is recursive: it
// may run atfork handlers that allocate, or be in a signal handler that interrupted its own malloc.
class Lock {
 public:
  void lock() {
    uint64_t unlocked = 0;
    if (!word_.compare_exchange_strong(unlocked, self(), std::memory_order_acquire)) lock_slow();
    tell_observer(true);
  }

  bool try_lock();

  // Relaxed: only this thread ever stores its own name.
  bool held_by_caller() const {
    const uint64_t holder = word_.load(std::memory_order_relaxed) & ~(kLenders | kSleepers);
    return holder == self() || (holder == former_name_ && holder != 0);
  }

  void unlock() {
    tell_observer(false);
    uint64_t plainly_held = own_name_;
    if (depth_ != 0) [[unlikely]] {
      --depth_;
    } else if (!word_.compare_exchange_strong(plainly_held, 0, std::memory_order_release)) {
      unlock_slow();
    }
  }

  // Asks the kernel for the caller's id, without which it cannot be lent a priority. Later threads
  // do so by themselves. For the first at load, and for the child of a fork; hold no Lock.
  static void learn_thread_id();

  // For benchmarks that count or time the holds. Set it while there is one thread.
  using Observer = void (*)(bool locked);
  static inline constinit Observer observer = nullptr;

 private:
  // The lower half of the word is a priority-inheriting futex, laid out by the kernel: 0, or the
  // holder's thread id and kLenders. The upper half is an ordinary one: kSleepers, and a serial
  // number that tells the holder apart where its id is unknown or was the parent's.
  static constexpr uint64_t kLenders = uint64_t{1} << 31;
  static constexpr uint64_t kSleepers = uint64_t{1} << 32;

  static void tell_observer(bool locked) {
    if (observer != nullptr) [[unlikely]]
      observer(locked);
  }

  static uint64_t self() { return own_name_ != 0 ? own_name_ : make_name(); }
  [[gnu::cold]] static uint64_t make_name();

  bool reenter();
  void lock_slow();
  bool lock_by_lending(uint64_t seen);
  void unlock_slow();

  static inline constinit thread_local uint64_t own_name_ = 0;
  // A call that a forking signal handler has interrupted may still use it.
  static inline constinit thread_local uint64_t former_name_ = 0;
  std::atomic<uint64_t> word_{0};
  uint32_t depth_ = 0;  // the holder's acquisitions after its first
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

// For the locks that malloc needs. Under one, a thread takes no other and leaves mappings and pages
// alone; assertions check both.
class [[nodiscard]] BriefGuard {
 public:
  explicit BriefGuard(Lock& lock) : guard_(lock) {
    POOLALLOC_ASSERT(none_held());
    if (kAssertions) held_ = true;
  }
  ~BriefGuard() {
    if (kAssertions) held_ = false;
  }
  BriefGuard(const BriefGuard&) = delete;
  BriefGuard& operator=(const BriefGuard&) = delete;

  static bool none_held() { return !held_; }
  // For fork's handlers, which may have interrupted a holder. Returns what it was.
  static bool set_held(bool held) { return std::exchange(held_, held); }

 private:
  static inline constinit thread_local bool held_ = false;
  Guard guard_;
};

// Each module with locks has a `for_each_lock(LockVisitor)`, through which fork takes them.
using LockVisitor = void (*)(Lock&);

}  // namespace poolalloc
