// The reclaimer's thread is started by whichever thread is in malloc, and must not take after it.
#include <sched.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <cerrno>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

void set_policy(int policy) {
  require_no_service_filter();
  const sched_param priority{policy == SCHED_FIFO ? 1 : 0};
  if (sched_setscheduler(0, policy, &priority) != 0) skip("this policy is not permitted");
}

int count_cpus(long thread) {
  cpu_set_t mask;
  CHECK(sched_getaffinity(static_cast<pid_t>(thread), sizeof mask, &mask) == 0);
  return CPU_COUNT(&mask);
}

// Nor may the process lose its thread over it.
void check_no_thread_takes_after(void (*become_odd)()) {
  static void (*prepare)();
  prepare = become_odd;
  const int cpus = count_cpus(0);
  const int niceness = getpriority(PRIO_PROCESS, 0);
  join(start_thread([] {
    prepare();
    Pile(16 * kMiB).release();
  }));
  check_idle_memory_returns(24 * kMiB);
  CHECK(eventually([] { return thread_count() == (on_poolalloc() ? 2 : 1); }));
  for (const long thread : thread_ids_but_own()) {
    CHECK(sched_getscheduler(static_cast<pid_t>(thread)) == sched_getscheduler(0));
    CHECK(getpriority(PRIO_PROCESS, thread) == niceness && count_cpus(thread) == cpus);
  }
}

void become_idle() { set_policy(SCHED_IDLE); }
void become_pinned() { pin_to_cpu(0); }

HAZARD(idle_thread_allocates) { check_no_thread_takes_after(become_idle); }
HAZARD(pinned_thread_allocates) { check_no_thread_takes_after(become_pinned); }

// The kernel lets a thread that wakes take the CPU from one with a longer slice.
HAZARD(programs_threads_come_first) {
  require_no_service_filter();
  const auto slice_of = [](long thread) {
    uint64_t attributes[6] = {};
    CHECK(syscall(SYS_sched_getattr, thread, attributes, sizeof attributes, 0) == 0);
    return attributes[3];
  };
  if (slice_of(0) == 0) skip("threads have time slices of their own since Linux 6.12");
  grow_until_reclaimer_runs();
  for (const long thread : thread_ids_but_own()) CHECK(slice_of(thread) > slice_of(0));
}

HAZARD(real_time_thread_allocates) {
  check_no_thread_takes_after([] { set_policy(SCHED_FIFO); });
}

HAZARD(nice_thread_allocates) {
  require_no_service_filter();
  check_no_thread_takes_after([] { CHECK(setpriority(PRIO_PROCESS, 0, 19) == 0); });
}

// Only privilege brings a thread back from SCHED_IDLE.
HAZARD(idle_thread_allocates_without_privilege) {
  drop_capabilities();
  check_no_thread_takes_after(become_idle);
}

HAZARD(pinned_thread_allocates_in_a_container) {
  if (!relaunched()) refuse_calls({SYS_reboot}, EPERM);
  relaunch();
  check_no_thread_takes_after(become_pinned);
}

// As when an administrator has changed the thread of a hardened service.
HAZARD(idle_thread_allocates_where_changing_that_kills) {
  require_no_service_filter();
  check_no_thread_takes_after([] {
    const sched_param priority{};
    CHECK(syscall(SYS_sched_setscheduler, 0, SCHED_IDLE, &priority) == 0);
    kill_for_calls(
        {SYS_sched_setscheduler, SYS_sched_setattr, SYS_sched_setaffinity, SYS_setpriority});
  });
}

HAZARD(only_thread_is_real_time_and_pinned) {
  const int cpus = count_cpus(0);
  become_pinned();
  set_policy(SCHED_FIFO);
  grow_until_reclaimer_runs();
  for (const long thread : thread_ids_but_own()) {
    CHECK(sched_getscheduler(static_cast<pid_t>(thread)) != SCHED_FIFO &&
          count_cpus(thread) == cpus);
  }
}

// As under taskset and chrt.
HAZARD(process_starts_pinned_and_as_a_batch_job) {
  if (!relaunched()) {
    become_pinned();
    set_policy(SCHED_BATCH);
  }
  relaunch();
  check_no_thread_takes_after(unpin);
}

}  // namespace
}  // namespace poolalloc::hazards
