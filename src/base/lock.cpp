#include "base/lock.hpp"

#include <linux/futex.h>

#include "base/system_call.hpp"

namespace poolalloc {
namespace {

// Longer than nearly every critical section, and shorter than a sleep and a wake-up.
constexpr int kSpins = 200;

constinit std::atomic<uint32_t> last_thread_id{0};

void relax() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#else
  asm volatile("isb");
#endif
}

}  // namespace

// Gives the thread its id, and counts one more acquisition if it is the holder already.
bool Lock::reenter() {
  while (thread_id_ == 0) {
    thread_id_ = last_thread_id.fetch_add(2, std::memory_order_relaxed) + 2;
  }
  if (!held_by_caller()) return false;
  ++depth_;
  return true;
}

bool Lock::try_lock() {
  uint32_t unlocked = 0;
  return reenter() ||
         word_.compare_exchange_strong(unlocked, thread_id_, std::memory_order_acquire);
}

void Lock::lock_slow() {
  if (reenter()) return;
  uint32_t claim = thread_id_;
  for (int spins = 0;; ++spins) {
    uint32_t seen = word_.load(std::memory_order_relaxed);
    if (seen == 0) {
      if (word_.compare_exchange_weak(seen, claim, std::memory_order_acquire)) return;
    } else if (spins < kSpins) {
      relax();
    } else if (word_.compare_exchange_weak(seen, seen | kSleepers, std::memory_order_relaxed)) {
      system_call(SYS_futex, &word_, FUTEX_WAIT_PRIVATE, seen | kSleepers, nullptr);
      // The unlock that woke us cleared the flag, and others may still sleep.
      claim |= kSleepers;
    }
  }
}

void Lock::wake_one() { system_call(SYS_futex, &word_, FUTEX_WAKE_PRIVATE, 1); }

}  // namespace poolalloc
