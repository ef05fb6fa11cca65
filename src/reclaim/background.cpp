#include "reclaim/background.hpp"

#include <utility>

#include "heap/usage.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/inheritance.hpp"
#include "reclaim/object_pools.hpp"
#include "reclaim/reclaimer.hpp"
#include "thread/program_threads.hpp"

namespace poolalloc::reclaim {
namespace {

constinit Relaxed<bool> big;
// The thread sets it and then looks for work, and a caller makes work due and then looks at it. If
// both miss, which a debt allows, the caller's next step wakes the thread.
constinit std::atomic<bool> waiting{false};

void wait_for_work(os::Nanoseconds time) {
  waiting.store(true);
  if (!has_work(Worker::kThread)) thread::sleep(time);
  waiting.store(false);
}

// A slow path does its work and then reads thread_dozing, with no barrier between. So the thread
// raises the flag one whole epoch before the look after which it sleeps: by then it sees the work
// of every slow path that missed the flag.
void run(bool hosted) {
  bool in_epoch = false;
  bool pools_pending = false;
  if (heap_is_big() && memory_limit() == 0) read_kernel_figures(true);
  consider_thawing();
  while (!thread::should_stop()) {
    if (claim_due_epochs(now()) != 0) {
      in_epoch = true;
      pools_pending = hosted && age_object_pools();
      schedule_epochs(1);
    }
    if (has_work(Worker::kThread)) {
      if (!step(Worker::kThread)) os::sleep_for(os::kMillisecond / 4);
    } else if (!std::exchange(in_epoch, false)) {
      wait_for_work(time_to_next_epoch() + 1);
    } else if (expects_more() || pools_pending) {
      thread_dozing.store(0);
    } else if (thread_dozing.exchange(1) != 0) {
      while (!thread::should_stop() && thread_dozing.load() != 0) thread::sleep();
      restart_epoch();
    }
  }
  thread_dozing.store(0);
}

}  // namespace

constinit std::atomic<uint32_t> thread_dozing{0};

bool heap_is_big() {
  if (big.get()) return true;
  const size_t resident = heap::usage.resident();
  if ((thread::program_has_threads() && resident >= policy::kThreadedHeapBytes) ||
      (is_forked() ? has_heap_of_its_own() : resident >= policy::kQuietHeapBytes)) {
    big.set(true);
  }
  return big.get();
}

void consider_thread(After call) {
  if (thread::could_start() && heap_is_big()) thread::start(run, call);
}

void request_thread_for_pools() {
  if (thread_dozing.load(std::memory_order_relaxed) != 0) wake_thread();
  thread::start_hosted(run);
}

void wake_thread(bool for_work) {
  const bool was_dozing = thread_dozing.load() != 0 && thread_dozing.exchange(0) != 0;
  if (was_dozing || (for_work && waiting.load() && waiting.exchange(false))) thread::wake();
}

void reset_background_after_fork() {
  thread::reset_after_fork();
  thread_dozing.store(0);
  big.set(false);
}

}  // namespace poolalloc::reclaim
