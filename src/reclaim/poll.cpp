#include "reclaim/poll.hpp"

#include <utility>

#include "cache/budget.hpp"
#include "cache/thread_state.hpp"
#include "reclaim/bounds.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/inheritance.hpp"
#include "reclaim/observer.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

constinit thread_local int clock_stride = 0;
constinit thread_local int until_clock = 0;
constinit thread_local os::Nanoseconds last_reading = 0;

void watch_clock() {
  if (--until_clock >= 0) return;
  const os::Nanoseconds time = now();
  const bool busy = time - last_reading < os::kMillisecond;
  clock_stride = busy ? std::min(2 * clock_stride + 1, policy::kMostStepsPerClock) : 0;
  until_clock = clock_stride;
  last_reading = time;
  if (const uint64_t due = claim_due_epochs(time)) schedule_epochs(due);
}

// If the heap grew much meanwhile, no cache could have spared the misses. Threads race on the
// count, which only delays it.
void watch_misses(size_t more) {
  static constinit Relaxed<size_t> misses;
  static constinit Relaxed<os::Nanoseconds> since;
  static constinit Relaxed<size_t> resident_then;
  misses.add(more);
  if (misses.get() < policy::kRestoringMisses) return;
  const os::Nanoseconds time = now();
  const size_t resident = heap::usage.resident();
  if (time - since.get() < policy::kRestoringTime &&
      resident < resident_then.get() + policy::kLittleBytes) {
    cache::budget.restore();
  }
  misses.set(0);
  since.set(time);
  resident_then.set(resident);
}

}  // namespace

void detail::attend(After call, size_t block_bytes) {
  const ptrdiff_t misses =
      policy::kSlowPathsPerStep - std::exchange(poll_countdown, policy::kSlowPathsPerStep);
  const size_t overflowed = std::exchange(cache::thread_state.overflowed_blocks, 0);
  if (!cache::budget.is_whole()) watch_misses(misses + overflowed / policy::kOverflowShare);
  consider_thread(call);
  review_bounds();
  const bool alone = !thread::running();
  if (alone) watch_clock();
  // Where nobody else will in time, a big block's caller returns as many pages as it has.
  if (has_debt() && (alone || has_urgent_debt()))
    pay_for_block(block_bytes, call == After::kAllocation);
  if (const Worker worker = alone ? Worker::kLoneCaller : Worker::kHelper; has_work(worker)) {
    step(worker);
  }
  if (!alone) wake_thread(has_work(Worker::kThread));
  heap::moved_by_thread = 0;
  notify_observer(Moment::kChange);
}

void apply_memory_limit(size_t bytes) {
  set_memory_limit(bytes);
  review_bounds();
  while (has_work(Worker::kLoneCaller) && step(Worker::kLoneCaller)) review_bounds();
}

void resume_after_fork() {
  heap::fork_count.add(1);
  if (thread::running()) wake_thread();
}

void reset_after_fork(bool interrupted) {
  heap::fork_count.add(1);
  reset_background_after_fork();
  reset_reclaimer_after_fork();
  reset_limit_after_fork();
  take_over_heap(interrupted);
  // A child that is about to exec should not start a thread first.
  detail::poll_countdown = policy::kSlowPathsPerStep;
  heap::moved_by_thread = 0;
}

}  // namespace poolalloc::reclaim
