#include "reclaim/background.hpp"

#include "reclaim/clock.hpp"
#include "reclaim/object_pools.hpp"
#include "reclaim/reclaimer.hpp"
#include "thread/program_threads.hpp"

namespace poolalloc::reclaim {
namespace {

// A slow path does its work and then reads thread_dozing, with no barrier between. So the thread
// raises the flag one whole epoch before the look after which it sleeps: by then it sees the work
// of every slow path that missed the flag.
void run_epochs(bool hosted) {
  while (!thread::should_stop()) {
    if (claim_due_epochs(now()) == 0) {
      thread::sleep(time_to_next_epoch() + 1);
      continue;
    }
    const bool pools_pending = hosted && age_object_pools();
    if (run_epoch() || pools_pending) {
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

size_t big_heap_bytes() {
  return thread::program_has_threads() ? kThreadedHeapBytes : kLoneHeapBytes;
}

void consider_thread(After call, size_t heap_bytes) {
  if (heap_bytes < big_heap_bytes() || !thread::could_start()) return;
  // A lone thread gets company only once there is something to return.
  if (thread::program_has_threads() || !os::single_threaded() ||
      idle_bytes() >= kThreadedHeapBytes) {
    thread::start(run_epochs, call);
  }
}

void request_thread_for_pools() {
  if (thread_dozing.load(std::memory_order_relaxed) != 0) wake_thread();
  thread::start_hosted(run_epochs);
}

void wake_thread() {
  if (thread_dozing.exchange(0) != 0) thread::wake();
}

}  // namespace poolalloc::reclaim
