#include "reclaim/poll.hpp"

#include "heap/arenas.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/observer.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

// In slow paths, each of which moves at most a list.
constexpr ptrdiff_t kStride = 32;
constexpr ptrdiff_t kStrideNearLimit = 4;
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
  for (uint64_t due = std::min(claim_due_epochs(time), kMaxCatchUp); due != 0; --due) run_epoch();
}

}  // namespace

void detail::attend(After call) {
  poll_countdown = kStride;
  if (thread_dozing.load(std::memory_order_relaxed) != 0) wake_thread();
  if (heap::usage.resident() >= big_heap_bytes()) {
    follow_cgroup();
    // The thread is of no use for direct blocks, which go back when they are freed.
    consider_thread(call, excess(heap::usage.resident(), heap::direct_block_bytes()));
  }
  if (enforce_bounds()) poll_countdown = kStrideNearLimit;
  if (!thread_running()) tick();
  notify_observer(Moment::kChange);
}

void reset_after_fork() {
  reset_thread_after_fork();
  // A child that is about to exec should not start a thread first.
  detail::poll_countdown = kStride;
  // The child may never call us again. Nor do inherited pages save it anything: the first write to
  // each would copy it.
  if (heap::idle_page_bytes() >= kThreadedHeapBytes) heap::purge_pages(SIZE_MAX, true);
}

}  // namespace poolalloc::reclaim
