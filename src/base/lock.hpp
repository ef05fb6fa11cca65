// The allocator's mutex.
#pragma once

#include <atomic>
#include <cstdint>

namespace poolalloc {

// Spins briefly, then sleeps on a futex.
//
// There is no lock order, because a thread that holds one Lock never waits for another. The
// exception is the thread that forks, which takes them all. For its sake a Lock is recursive: it
// may run atfork handlers that allocate, or be in a signal handler that interrupted its own malloc.
class Lock {
 public:
  void lock() {
    uintptr_t unlocked = 0;
    if (!word_.compare_exchange_strong(unlocked, self(), std::memory_order_acquire)) lock_slow();
    tell_observer(true);
  }

  bool try_lock();

  // Relaxed: only this thread ever stores its own id.
  bool held_by_caller() const {
    return (word_.load(std::memory_order_relaxed) & ~kSleepers) == self();
  }

  void unlock() {
    tell_observer(false);
    if (depth_ != 0) [[unlikely]] {
      --depth_;
    } else if ((word_.exchange(0, std::memory_order_release) & kSleepers) != 0) [[unlikely]] {
      wake_one();
    }
  }

  // For benchmarks that count or time the holds. Set it while there is one thread.
  using Observer = void (*)(bool locked);
  static inline constinit Observer observer = nullptr;

 private:
  static constexpr uintptr_t kSleepers = 1;

  static void tell_observer(bool locked) {
    if (observer != nullptr) [[unlikely]]
      observer(locked);
  }

  bool reenter();
  void lock_slow();
  void wake_one();

  // Even, unique among live threads, and unlike the kernel's id the same after fork.
  static uintptr_t self() { return reinterpret_cast<uintptr_t>(__builtin_thread_pointer()); }

  std::atomic<uintptr_t> word_{0};  // 0, or the holder's id | kSleepers
  uint32_t depth_ = 0;              // the holder's acquisitions after its first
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

// Each module with locks has a `for_each_lock(LockVisitor)`, through which fork takes them.
using LockVisitor = void (*)(Lock&);

}  // namespace poolalloc
