// Programs that confine themselves: seccomp, namespaces and dropped privileges.
#include <fcntl.h>
#include <grp.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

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
  allow_only_memory_calls_unannounced({SYS_sched_setaffinity, SYS_sched_getaffinity});
  behave_like_a_tool();
}

HAZARD(filter_installed_after_the_heap_grew) {
  grow_until_reclaimer_runs();
  allow_only_memory_calls({SYS_sched_setaffinity, SYS_sched_getaffinity});
  behave_like_a_tool();
}

HAZARD(heap_grows_behind_a_filter_and_stays_bounded) {
  const int sizes = open("/proc/self/statm", O_RDONLY);
  const auto resident = [&] {
    char text[128] = {};
    CHECK(pread(sizes, text, sizeof text - 1, 0) > 0);
    return strtol(strchr(text, ' '), nullptr, 10) * getpagesize();
  };
  allow_only_memory_calls({SYS_pread64, SYS_nanosleep, SYS_clock_nanosleep});
  for (const size_t block_size : {200, 3000}) Pile(kBigHeap, block_size).release();
  CHECK_AT_MOST(resident(), kBigHeap * 3 / 2);
  CHECK(!on_poolalloc() || eventually([&] {
    Pile(kMiB).release();
    return resident() < kBigHeap / 4;
  }));
  exit(0);
}

// As in a browser's child. The calls are those of glibc's own threads and malloc.
HAZARD(first_thread_starts_behind_a_filter) {
  require_glibc("musl's threads make other calls");
  relaunch({"MALLOC_ARENA_MAX=1"});
  allow_only_memory_calls({SYS_clone, SYS_clone3, SYS_rseq, SYS_set_robust_list, SYS_rt_sigaction,
                           SYS_rt_sigprocmask, SYS_exit});
  const Pile pile(16 * kMiB);
  churn_on_threads();
  malloc_trim(0);
  exit(0);
}

// They are in the middle of fences and of reading files.
HAZARD(filter_arrives_while_threads_trim) {
  relaunch({"MALLOC_ARENA_MAX=1"});
  const Pile pile(12 * kMiB);
  for (int i = 0; i < 10; ++i) {
    in_child([] {
      const Background trimming(2, [] {
        churn_small(200);
        malloc_trim(0);
      });
      allow_only_memory_calls({SYS_nanosleep, SYS_clock_nanosleep});
      usleep(5000);
      end_child();
    });
  }
}

// Landlock, and a filter without TSYNC, bind only the calling thread and its offspring.
HAZARD(no_thread_stays_outside_the_confinement) {
  grow_until_reclaimer_runs();
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && thread_count() == 1);
  Pile(kBigHeap).release();
  CHECK(thread_count() == 1);
}

HAZARD(neither_a_probe_nor_a_child_of_vfork_confines) {
  CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, nullptr) == -1 && errno != 0);
  // NOLINTBEGIN(clang-analyzer-*vfork,clang-analyzer-unix.Vfork): launchers do this
  const pid_t child = vfork();
  if (child == 0) _exit(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
  // NOLINTEND(clang-analyzer-*vfork,clang-analyzer-unix.Vfork)
  await_child(child);
  check_idle_memory_returns();
}

PROMISE(filter_at_load_costs_no_feature) {
  if (!relaunched()) refuse_calls({SYS_reboot}, EPERM);
  relaunch();
  check_idle_memory_returns();
}

HAZARD(checking_mode_frees_a_huge_block) {
  relaunch({"POOLALLOC_CHECK=1"});
  Pile(4 * kMiB, 2 * kMiB).release();
  malloc_trim(0);
}

HAZARD(filter_makes_the_other_calls_fail) {
  refuse_calls({SYS_membarrier, SYS_getpid, SYS_gettid, SYS_getcpu, SYS_prctl, SYS_tgkill,
                SYS_mbind, SYS_openat},
               EPERM);
  Pile(kBigHeap).release();
  churn_on_threads();
  malloc_trim(0);
}

// The way around, for a filter that the library cannot see coming.
HAZARD(big_heap_behind_a_strict_filter_with_three_options) {
  relaunch({"POOLALLOC_THREAD=0", "POOLALLOC_MEMORY_LIMIT=0", "POOLALLOC_HUGE_PAGES=0"});
  allow_only_memory_calls_unannounced({SYS_sched_setaffinity, SYS_sched_getaffinity});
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

// The real and saved ids let the program return, so the thread has nothing to give up until they
// go.
HAZARD(effective_ids_change_without_a_new_thread) {
  require_changing_ids();
  grow_until_reclaimer_runs();
  const std::vector<long> before = thread_ids_but_own();
  CHECK(setgroups(0, nullptr) == 0 && setegid(kNobody) == 0 && seteuid(kNobody) == 0);
  CHECK(seteuid(0) == 0 && setresuid(kNobody, kNobody, 0) == 0 && seteuid(0) == 0);
  CHECK(thread_ids_but_own() == before);

  // Now only the effective id is root's, and changing it is for good.
  CHECK(setresuid(kNobody, 0, kNobody) == 0 && seteuid(kNobody) == 0);
  CHECK(thread_ids_but_own().size() == before.size());
  for (const long thread : thread_ids_but_own()) CHECK(thread_field(thread, "CapPrm:") == 0);
}

HAZARD(ids_change_with_capabilities_kept) {
  require_changing_ids();
  grow_until_reclaimer_runs();
  change_ids_with_capabilities_kept();
}

HAZARD(dropped_capabilities_leave_no_privileged_thread) {
  require_root();
  grow_until_reclaimer_runs();
  drop_capabilities();
  for (const long thread : thread_ids_but_own()) CHECK(thread_field(thread, "CapPrm:") == 0);
  check_idle_memory_returns();
}

HAZARD(setuid_and_unshare_through_syscall) {
  require_changing_ids();
  require_user_namespaces();
  in_child([] {
    grow_until_reclaimer_runs();
    CHECK(syscall(SYS_unshare, CLONE_NEWUSER) == 0);
  });
  grow_until_reclaimer_runs();
  CHECK(syscall(SYS_setuid, kNobody) == 0);
  for (const long thread : thread_ids_but_own()) CHECK(thread_field(thread, "Uid:") == kNobody);
  CHECK(syscall(SYS_setuid, 0) == -1 && errno == EPERM);
}

// Root needs no no_new_privs.
HAZARD(filter_arrives_through_syscall) {
  require_no_service_filter();
  grow_until_reclaimer_runs();
  sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
  const sock_fprog filter{1, &allow};
  if (syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &filter) != 0) skip("needs root");
  CHECK(thread_count() == 1);
}

}  // namespace
}  // namespace poolalloc::hazards
