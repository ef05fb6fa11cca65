#include "reclaim/poll.hpp"

#include "base/options.hpp"
#include "heap/arenas.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

// In slow paths, each of which moves at most a list.
constexpr ptrdiff_t kStride = 32;
constexpr ptrdiff_t kStrideNearLimit = 4;
constexpr int kMaxClockStride = 32;

// Enough for a block to get from a private list to the kernel.
constexpr uint64_t kMaxCatchUp = 4;

// In a program that has threads, one more is no surprise.
constexpr size_t kThreadedHeapBytes = 8 * kMiB;

constinit Relaxed<bool> watching_creation;
constinit Relaxed<bool> program_has_threads;
constinit Relaxed<bool> forked;

// glibc frees under its thread-stack lock only in a process that has created a thread. So until a
// child of fork does, it may start ours from free, and must if it does nothing but free.
constinit thread_local bool may_start_from_free = false;

constinit thread_local int clock_stride = 0;
constinit thread_local int until_clock = 0;
constinit thread_local os::Nanoseconds last_reading = 0;

size_t big_heap_bytes() {
  // glibc's flag also counts our own thread, and those of a parent.
  if (!program_has_threads.get() && !os::single_threaded() && !thread_ever_started() &&
      !(forked.get() && watching_creation.get())) {
    program_has_threads.set(true);
  }
  return program_has_threads.get() ? kThreadedHeapBytes : heap::kQuietHeapBytes;
}

// The thread is of no use for direct blocks, which go back when they are freed.
bool wants_thread(After call) {
  if (excess(heap::usage.resident(), heap::direct_block_bytes()) < big_heap_bytes()) return false;
  // A second thread makes stdio lock and shared_ptr count atomically for the rest of the process's
  // life. So wait until there is something to return. With one thread, even free is a safe place.
  if (os::single_threaded()) return idle_bytes() >= kThreadedHeapBytes;
  return call == After::kAllocation || may_start_from_free;
}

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
    if (options.thread && !thread_running() && wants_thread(call)) start_thread();
  }
  if (enforce_bounds()) poll_countdown = kStrideNearLimit;
  if (!thread_running()) tick();
}

void watch_thread_creation() { watching_creation.set(true); }

void note_thread_creation() {
  may_start_from_free = false;
  if (!program_has_threads.get()) program_has_threads.set(true);
  if (!thread_running() && heap::usage.resident() >= kThreadedHeapBytes) start_thread();
}

void reset_after_fork() {
  reset_thread_after_fork();
  forked.set(true);
  program_has_threads.set(false);
  may_start_from_free = watching_creation.get();
  // A child that is about to exec should not start a thread first.
  detail::poll_countdown = kStride;
  // The child may never call us again. Nor do inherited pages save it anything: the first write to
  // each would copy it.
  if (heap::idle_page_bytes() >= kThreadedHeapBytes) heap::purge_pages(SIZE_MAX, true);
}

}  // namespace poolalloc::reclaim
