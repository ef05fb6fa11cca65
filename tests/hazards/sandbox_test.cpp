// Programs that confine themselves: seccomp, namespaces and dropped privileges.
#include <fcntl.h>
#include <linux/capability.h>
#include <malloc.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdlib>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

constexpr unsigned kNobody = 65534;

// Under 64 MiB in all. It moves between CPUs, so that lists are left behind on each, and it lasts
// many epochs.
void behave_like_a_tool() {
  const double end = seconds_now() + 0.1;
  size_t round = 0;
  do {
    pin_to_cpu(round++);
    Pile(round == 1 ? 40 * kMiB : 2 * kMiB, 100 * round).release();
    churn_small(1000);
    void* buffer = calloc(1, 4 * kMiB);
    free(realloc(buffer, 12 * kMiB));
    if (round % 4 == 0) malloc_trim(0);
  } while (round < 8 || seconds_now() < end);
  exit(0);  // the harness would go on to ask for statistics, which such a tool does not
}

HAZARD(small_tool_behind_a_strict_filter) {
  allow_only_memory_calls({SYS_sched_setaffinity, SYS_sched_getaffinity});
  behave_like_a_tool();
}

// A big heap needs more calls, and docs/compatibility.md lists them. A filter that arrives late
// binds the reclaimer's thread too, perhaps while it is still starting.
void allow_the_documented_calls() {
  allow_only_memory_calls({SYS_sched_setaffinity, SYS_sched_getaffinity, SYS_openat, SYS_read,
                           SYS_close, SYS_getrusage, SYS_membarrier, SYS_getpid, SYS_gettid,
                           SYS_getcpu, SYS_prctl, SYS_tgkill, SYS_mbind, SYS_clone, SYS_clone3,
                           SYS_rseq, SYS_set_robust_list, SYS_rt_sigprocmask, SYS_rt_sigaction});
}

HAZARD(filter_installed_after_the_heap_grew) {
  grow_until_reclaimer_runs();
  allow_the_documented_calls();
  behave_like_a_tool();
}

HAZARD(heap_grows_behind_a_filter) {
  allow_the_documented_calls();
  Pile(kBigHeap).release();
  behave_like_a_tool();
}

HAZARD(filter_makes_the_other_calls_fail) {
  refuse_calls({SYS_membarrier, SYS_getrusage, SYS_getpid, SYS_gettid, SYS_getcpu, SYS_prctl,
                SYS_tgkill, SYS_mbind, SYS_openat},
               EPERM);
  Pile(kBigHeap).release();
  churn_on_threads();
  malloc_trim(0);
}

// The way around, where the filter cannot be changed.
HAZARD(big_heap_behind_a_strict_filter_with_three_options) {
  relaunch({"POOLALLOC_THREAD=0", "POOLALLOC_MEMORY_LIMIT=0", "POOLALLOC_HUGE_PAGES=0"});
  allow_only_memory_calls({SYS_sched_setaffinity, SYS_sched_getaffinity});
  Pile(kBigHeap).release();
  behave_like_a_tool();
}

// The kernel refuses these calls to a process with more than one thread. A joined thread lingers
// for a moment, so one success proves little.
HAZARD(unshare_with_a_big_heap) {
  require_user_namespaces();
  for (int i = 0; i < 10; ++i) {
    in_child([] {
      grow_until_reclaimer_runs();
      CHECK(unshare(CLONE_NEWUSER) == 0);
    });
  }
  grow_until_reclaimer_runs();
  CHECK(unshare(CLONE_NEWUSER) == 0);
  check_idle_memory_returns();
}

HAZARD(setns_with_a_big_heap) {
  require_root();
  const int mounts = open("/proc/self/ns/mnt", O_RDONLY);
  if (setns(mounts, CLONE_NEWNS) != 0) skip("setns is not permitted");
  for (int i = 0; i < 10; ++i) {
    grow_until_reclaimer_runs();
    CHECK(setns(mounts, i % 2 == 0 ? CLONE_NEWNS : 0) == 0);
  }
  check_idle_memory_returns();
}

// From here on the kernel refuses new threads to this process.
HAZARD(heap_grows_after_unsharing_the_pid_namespace) {
  require_user_namespaces();
  CHECK(unshare(CLONE_NEWUSER | CLONE_NEWPID) == 0);
  Pile(kBigHeap).release();
  in_child([] {
    CHECK(getpid() == 1);
    check_idle_memory_returns();
  });
}

void require_changing_ids() {
  require_root();
  in_child([] {
    if (setgid(kNobody) != 0 || setuid(kNobody) != 0) skip("no other user is mapped");
  });
}

HAZARD(setuid_leaves_no_privileged_thread) {
  require_changing_ids();
  grow_until_reclaimer_runs();
  CHECK(setgid(kNobody) == 0 && setuid(kNobody) == 0);
  check_idle_memory_returns();
  for (const long thread : thread_ids_but_own()) {
    CHECK(thread_field(thread, "Uid:") == kNobody && thread_field(thread, "Gid:") == kNobody);
    CHECK(thread_field(thread, "CapPrm:") == 0);
  }
}

// Capabilities belong to one thread. glibc repeats each change of ids on all threads, and aborts
// if one of them is refused what another was granted.
HAZARD(ids_change_with_capabilities_kept) {
  require_changing_ids();
  grow_until_reclaimer_runs();
  CHECK(prctl(PR_SET_KEEPCAPS, 1) == 0 && setuid(kNobody) == 0);
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct sets[2] = {{1 << CAP_SETGID, 1 << CAP_SETGID, 0}, {}};
  CHECK(syscall(SYS_capset, &header, sets) == 0);
  CHECK(setgid(kNobody) == 0);
}

}  // namespace
}  // namespace poolalloc::hazards
