#include "reclaim/poll.hpp"

#include <utility>

#include "cache/budget.hpp"
#include "cache/private_cache.hpp"
#include "cache/shared.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/observer.hpp"
#include "reclaim/reclaimer.hpp"
#include "reclaim/turn.hpp"

namespace poolalloc::reclaim {
namespace {

// In slow paths, each of which moves at most a list.
constexpr ptrdiff_t kStride = 32;
constexpr int kMaxClockStride = 32;

// Enough for a block to get from a private list to the kernel.
constexpr uint64_t kMaxCatchUp = 4;

constinit thread_local int clock_stride = 0;
constinit thread_local int until_clock = 0;
constinit thread_local os::Nanoseconds last_reading = 0;

// Reading the clock is a system call, so a busy thread does it less often.
void tick() {
  if (--until_clock >= 0) return;
  const os::Nanoseconds time = now();
  const bool busy = time - last_reading < os::kMillisecond;
  clock_stride = busy ? std::min(2 * clock_stride + 1, kMaxClockStride) : 0;
  until_clock = clock_stride;
  last_reading = time;
  for (uint64_t due = std::min(claim_due_epochs(time), kMaxCatchUp); due != 0; --due) {
    if (os::confined()) cache::drain_own_lists();  // as there are no fences
    run_epoch(false);
  }
}

// A thousand slow paths, or eight times as many blocks through the spans, take about 0.1 ms: in
// 10 ms, that is worth memory. If the heap grew much meanwhile, no cache could have spared them.
// Threads race on the count, which only delays it.
void watch_misses(size_t more) {
  static constinit Relaxed<size_t> misses;
  static constinit Relaxed<os::Nanoseconds> since;
  static constinit Relaxed<size_t> resident_then;
  misses.add(more);
  if (misses.get() < 1000) return;
  const os::Nanoseconds time = now();
  const size_t resident = heap::usage.resident();
  if (time - since.get() < 10 * os::kMillisecond && resident < resident_then.get() + 4 * kMiB) {
    cache::budget.restore();
  }
  misses.set(0);
  since.set(time);
  resident_then.set(resident);
}

}  // namespace

void detail::attend(After call) {
  const ptrdiff_t misses = kStride - std::exchange(poll_countdown, kStride);
  if (thread_dozing.load(std::memory_order_relaxed) != 0) wake_thread();
  if (heap::usage.resident() >= big_heap_bytes()) {
    follow_system();
    // The thread is of no use for direct blocks, which go back when they are freed.
    consider_thread(call, excess(heap::usage.resident(), heap::direct_block_bytes()));
  }
  const size_t overflowed = std::exchange(cache::overflowed_blocks, 0);
  if (!cache::budget.is_whole()) watch_misses(misses + overflowed / 8);
  enforce_bounds();
  if (!thread::running()) tick();
  heap::moved_by_thread = 0;
  notify_observer(Moment::kChange);
}

void reset_after_fork() {
  thread::reset_after_fork();
  thread_dozing.store(0);
  Turn::reset_after_fork();
  // A child that is about to exec should not start a thread first.
  detail::poll_countdown = kStride;
  // The child may never call us again. Nor do inherited pages save it anything: the first write to
  // each would copy it.
  if (idle_page_bytes() < kThreadedHeapBytes) return;
  // A signal handler may have forked in the middle of malloc.
  static constinit bool interrupted = false;
  interrupted = false;
  heap::for_each_domain_lock([](Lock& lock) { interrupted |= lock.held_by_caller(); });
  if (!interrupted) release_idle(SIZE_MAX, Urgency::kPressed);
}

}  // namespace poolalloc::reclaim
