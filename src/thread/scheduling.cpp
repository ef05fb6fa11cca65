#include "thread/scheduling.hpp"

#include <sched.h>
#include <sys/resource.h>

#include "base/relaxed.hpp"
#include "base/system_call.hpp"
#include "os/process.hpp"

namespace poolalloc::thread {
namespace {

// Written at load.
constinit long first_policy = SCHED_OTHER;
constinit long first_mask_bytes = 0;
constinit unsigned char first_mask[8192 / 8];

constinit Relaxed<bool> affinity_call_seen;
constinit Relaxed<bool> policy_call_seen;

long policy_of(long thread) {
  return system_call(SYS_sched_getscheduler, thread) & ~long{SCHED_RESET_ON_FORK};
}

// 20 minus the niceness.
long priority_of(long thread) { return system_call(SYS_getpriority, PRIO_PROCESS, thread); }

// Since Linux 6.12 a thread that wakes can take the CPU at once from one with a longer time slice.
// Otherwise a request could wait for milliseconds while ours clears a huge page. Its share of the
// CPU stays the same, so it cannot starve with a lock held.
void give_way_to_others(long thread) {
  const struct {
    uint32_t size, policy;
    uint64_t flags;
    int32_t nice;
    uint32_t priority;
    os::Nanoseconds slice, deadline, period;
  } attributes = {
      sizeof attributes,     SCHED_OTHER, 0, static_cast<int32_t>(20 - priority_of(thread)), 0,
      10 * os::kMillisecond, 0,           0};
  system_call(SYS_sched_setattr, thread, &attributes, 0);
}

}  // namespace

void remember_scheduling() {
  const long policy = policy_of(0);
  if (policy == SCHED_BATCH || policy == SCHED_IDLE) first_policy = policy;
  first_mask_bytes = system_call(SYS_sched_getaffinity, 0, sizeof first_mask, +first_mask);
}

void note_affinity_call() { affinity_call_seen.set(true); }
void note_policy_call() { policy_call_seen.set(true); }

bool reset_scheduling(long thread) {
  // systemd's SystemCallFilter=~@resources kills for each of the setters.
  const bool unfiltered = !os::may_be_filtered();
  const long main_thread = system_call(SYS_getpid);
  const long main_priority = priority_of(main_thread);
  if (unfiltered && main_priority > 0 && priority_of(thread) != main_priority) {
    system_call(SYS_setpriority, PRIO_PROCESS, thread, 20 - main_priority);
  }
  if ((unfiltered || policy_call_seen.get()) && policy_of(thread) != first_policy) {
    const sched_param no_priority{};
    system_call(SYS_sched_setscheduler, thread, first_policy, &no_priority);
  }
  if ((unfiltered || affinity_call_seen.get()) && first_mask_bytes > 0) {
    system_call(SYS_sched_setaffinity, thread, first_mask_bytes, +first_mask);
  }
  const long policy = policy_of(thread);
  if (unfiltered && policy == SCHED_OTHER) give_way_to_others(thread);
  return (policy == first_policy || policy == policy_of(main_thread)) &&
         priority_of(thread) >= main_priority;
}

}  // namespace poolalloc::thread
