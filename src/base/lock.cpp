#include "base/lock.hpp"

#include <linux/futex.h>

#include <bit>

#include "base/system_call.hpp"

namespace poolalloc {
namespace {

// Longer than nearly every critical section, and shorter than a sleep and a wake-up.
constexpr int kSpins = 200;

// The futex is the half of the word that has the flag.
static_assert(std::endian::native == std::endian::little);

void relax() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#else
  asm volatile("isb");
#endif
}

}  // namespace

// Counts one more acquisition if the caller is the holder already.
bool Lock::reenter() {
  if (!held_by_caller()) return false;
  ++depth_;
  return true;
}

bool Lock::try_lock() {
  uintptr_t unlocked = 0;
  const bool locked =
      reenter() || word_.compare_exchange_strong(unlocked, self(), std::memory_order_acquire);
  if (locked) tell_observer(true);
  return locked;
}

void Lock::lock_slow() {
  if (reenter()) return;
  uintptr_t claim = self();
  for (int spins = 0;; ++spins) {
    uintptr_t seen = word_.load(std::memory_order_relaxed);
    if (seen == 0) {
      if (word_.compare_exchange_weak(seen, claim, std::memory_order_acquire)) return;
    } else if (spins < kSpins) {
      relax();
    } else if (word_.compare_exchange_weak(seen, seen | kSleepers, std::memory_order_relaxed)) {
      system_call(SYS_futex, &word_, FUTEX_WAIT_PRIVATE, static_cast<uint32_t>(seen | kSleepers),
                  nullptr);
      // The unlock that woke us cleared the flag, and others may still sleep.
      claim |= kSleepers;
    }
  }
}

void Lock::wake_one() { system_call(SYS_futex, &word_, FUTEX_WAKE_PRIVATE, 1); }

}  // namespace poolalloc
