#include "base/lock.hpp"

#include <linux/futex.h>
#include <sched.h>

#include <bit>
#include <ctime>

#include "base/system_call.hpp"

namespace poolalloc {
namespace {

// Longer than nearly every critical section, and shorter than a sleep and a wake-up.
constexpr int kSpins = 200;

static_assert(std::endian::native == std::endian::little);
constexpr uint64_t kLowerHalf = UINT32_MAX;
constexpr int kSerialShift = 33;
// No thread has it.
constexpr uint64_t kUnknownId = FUTEX_TID_MASK;

void relax() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#else
  asm volatile("isb");
#endif
}

uint64_t ask_thread_id() {
  const long id = system_call(SYS_gettid);
  return id > 0 ? id : kUnknownId;
}

bool is_real_time() {
  constexpr long kDeadline = 6;
  const long policy = system_call(SYS_sched_getscheduler, 0) & ~SCHED_RESET_ON_FORK;
  return policy == SCHED_FIFO || policy == SCHED_RR || policy == kDeadline;
}

uint32_t* upper_half(std::atomic<uint64_t>& word) { return reinterpret_cast<uint32_t*>(&word) + 1; }

}  // namespace

// The first thread may be behind a filter by now, and was asked at load if that was in time.
uint64_t Lock::make_name() {
  static constinit std::atomic<uint32_t> threads{0};
  const uint32_t earlier = threads.fetch_add(1, std::memory_order_relaxed);
  const uint64_t serial = earlier % INT32_MAX + 1;
  return own_name_ = serial << kSerialShift | (earlier == 0 ? kUnknownId : ask_thread_id());
}

void Lock::learn_thread_id() {
  former_name_ = self();
  own_name_ = (former_name_ & ~kLowerHalf) | ask_thread_id();
}

// Counts one more acquisition if the caller is the holder already.
bool Lock::reenter() {
  if (!held_by_caller()) return false;
  ++depth_;
  return true;
}

bool Lock::try_lock() {
  uint64_t unlocked = 0;
  const bool locked =
      reenter() || word_.compare_exchange_strong(unlocked, self(), std::memory_order_acquire);
  if (locked) tell_observer(true);
  return locked;
}

void Lock::lock_slow() {
  if (reenter()) return;
  uint64_t claim = self();
  for (int spins = 0;; ++spins) {
    uint64_t seen = word_.load(std::memory_order_relaxed);
    if (seen == 0) {
      if (word_.compare_exchange_weak(seen, claim, std::memory_order_acquire)) return;
    } else if (spins < kSpins) {
      relax();
    } else if (lock_by_lending(seen)) {
      word_.fetch_or(claim & ~kLowerHalf, std::memory_order_acquire);
      return;
    } else if (seen >> kSerialShift == 0) {
      // The kernel is handing the lock over, or releasing it, and will wake no sleeper.
      const timespec moment{0, 50'000};
      system_call(SYS_futex, upper_half(word_), FUTEX_WAIT_PRIVATE, 0, &moment);
    } else if (word_.compare_exchange_weak(seen, seen | kSleepers, std::memory_order_relaxed)) {
      system_call(SYS_futex, upper_half(word_), FUTEX_WAIT_PRIVATE, (seen | kSleepers) >> 32,
                  nullptr);
      // The unlock that woke us cleared the flag, and others may still sleep.
      claim |= kSleepers;
    }
  }
}

// Not for ever: after a fork that ran no handlers, the holder's id may be another process's.
bool Lock::lock_by_lending(uint64_t seen) {
  if ((seen & kUnknownId) == kUnknownId || (own_name_ & kUnknownId) == kUnknownId ||
      !is_real_time()) {
    return false;
  }
  timespec deadline{};
  system_call(SYS_clock_gettime, CLOCK_REALTIME, &deadline);
  ++deadline.tv_sec;
  return system_call(SYS_futex, &word_, FUTEX_LOCK_PI_PRIVATE, 0, &deadline) == 0;
}

void Lock::unlock_slow() {
  uint64_t seen = word_.load(std::memory_order_relaxed);
  while (!word_.compare_exchange_weak(seen, (seen & kLenders) != 0 ? seen & kLowerHalf : 0,
                                      std::memory_order_release)) {
  }
  // The kernel refuses if the id is not ours, as in the child of a fork.
  if ((seen & kLenders) != 0 && system_call(SYS_futex, &word_, FUTEX_UNLOCK_PI_PRIVATE) != 0) {
    word_.store(0, std::memory_order_release);
  }
  if ((seen & kSleepers) != 0) system_call(SYS_futex, upper_half(word_), FUTEX_WAKE_PRIVATE, 1);
}

}  // namespace poolalloc
