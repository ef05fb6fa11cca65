#include "reclaim/clock.hpp"

#include <algorithm>

#include "base/bits.hpp"
#include "base/options.hpp"
#include "base/relaxed.hpp"

namespace poolalloc::reclaim {
namespace {

constinit Relaxed<Clock> test_clock;
// 0 until the first reading of the clock. Relaxed: it only elects who runs an epoch.
constinit std::atomic<os::Nanoseconds> due{0};

os::Nanoseconds period() { return options.epoch_ms * os::kMillisecond; }

}  // namespace

void set_clock(Clock clock) {
  test_clock.set(clock);
  restart_epoch();
}

os::Nanoseconds now() {
  const Clock clock = test_clock.get();
  return clock != nullptr ? clock() : os::monotonic_time();
}

uint64_t claim_due_epochs(os::Nanoseconds time) {
  os::Nanoseconds seen = due.load(std::memory_order_relaxed);
  // The clock jumps back when the process enters a time namespace or is restored elsewhere.
  const bool lost = seen == 0 || seen > time + 2 * period() + 1000 * os::kMillisecond;
  if (time < seen && !lost) return 0;
  if (!due.compare_exchange_strong(seen, time + period(), std::memory_order_relaxed)) return 0;
  return lost ? 0 : 1 + (time - seen) / period();
}

os::Nanoseconds time_to_next_epoch() {
  return std::min(minus_or_zero(due.load(std::memory_order_relaxed), now()), period());
}

void restart_epoch() { due.store(now() + period(), std::memory_order_relaxed); }

}  // namespace poolalloc::reclaim
