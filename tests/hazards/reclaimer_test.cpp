// The reclaimer's thread does its work, and the program cannot tell that it is there.
#include <dlfcn.h>
#include <fcntl.h>
#include <malloc.h>
#include <sched.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "stress/loaded_allocator.hpp"

namespace poolalloc::hazards {
namespace {

// The last thread to end calls exit, which must run the program's handlers.
void check_ends_after_pthread_exit(void (*last_thread)()) {
  int ended[2];
  CHECK(pipe(ended) == 0);
  static const int report = ended[1];
  in_child([&] {
    atexit([] { CHECK(write(report, "y", 1) == 1); });
    grow_until_reclaimer_runs();
    if (last_thread != nullptr) start_thread(last_thread);
    pthread_exit(nullptr);
  });
  close(report);
  char byte = 0;
  CHECK(read(ended[0], &byte, 1) == 1);
}

HAZARD(main_calls_pthread_exit) { check_ends_after_pthread_exit(nullptr); }

HAZARD(main_calls_pthread_exit_before_its_threads_end) {
  require_glibc("musl 1.2.3 itself hangs when the first thread of a forked child ends early");
  check_ends_after_pthread_exit([] {
    usleep(100000);
    Pile(16 * kMiB).release();
  });
}

HAZARD(main_ends_by_the_system_call) {
  in_child([] {
    grow_until_reclaimer_runs();
    syscall(SYS_exit, 0);
  });
}

// No fork handler runs. A child that believed in its parent's thread would return no memory, and
// could find a lock held.
HAZARD(children_of_raw_forks_allocate) {
  static const auto child = [](void* /*argument*/) {
    const long before = resident_bytes();
    Pile(16 * kMiB).release();
    CHECK(!on_poolalloc() || eventually([&] {
      Pile(kMiB).release();
      return resident_bytes() - before < 8 * kMiB;
    }));
    end_child();
    return 0;
  };
  const auto finish = [](long id) {
    if (id == 0) child(nullptr);
    await_child(static_cast<pid_t>(id));
    CHECK(thread_count() == (on_poolalloc() ? 2 : 1));
  };
  grow_until_reclaimer_runs();
  malloc_trim(0);
  finish(_Fork());
  finish(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0));
  alignas(16) static char stack[256 << 10];
  finish(clone(child, stack + sizeof stack, SIGCHLD, nullptr));
}

HAZARD(main_is_cancelled) {
  in_child([] {
    grow_until_reclaimer_runs();
    pthread_cancel(pthread_self());
    pause();
    CHECK(false);
  });
}

// In the child of a fork, the one thread is not the one that ran main.
HAZARD(forking_thread_returns_in_the_child) {
  join(start_thread([] {
    const pid_t child = fork_child();
    if (child != 0) return await_child(child);
    grow_until_reclaimer_runs();
  }));
}

// Sent to the process, a signal goes to any thread that does not block it. Each of these would
// kill.
HAZARD(signals_blocked_late_reach_sigwait) {
  grow_until_reclaimer_runs();
  for (const int number : {SIGTERM, SIGINT, SIGUSR1, SIGALRM, SIGPIPE, SIGRTMIN, SIGRTMAX}) {
    sigset_t one;
    sigemptyset(&one);
    sigaddset(&one, number);
    sigset_t before;
    CHECK(sigprocmask(SIG_BLOCK, &one, &before) == 0 && sigismember(&before, number) == 0);
    CHECK(kill(getpid(), number) == 0);
    usleep(1000);
    int received = 0;
    CHECK(sigwait(&one, &received) == 0 && received == number);
  }
}

HAZARD(small_process_has_one_thread) {
  Pile(32 * kMiB).release();
  CHECK(thread_count() == 1);
}

// stdio locks, and shared_ptr counts atomically, once this flag is clear.
HAZARD(program_stays_single_threaded_to_glibc) {
  check_idle_memory_returns();
  CHECK(glibc_counts_one_thread());
}

// The limit is a file of our own.
void hide_cgroups() {
  hide_folder("/sys/fs/cgroup");
  CHECK(mkdir("/sys/fs/cgroup/memory", 0700) == 0);
}

void set_cgroup_limit(size_t bytes) {
  for (const char* path :
       {"/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"}) {
    const int file = creat(path, 0600);
    CHECK(dprintf(file, "%zu\n", bytes) > 0 && close(file) == 0);
  }
}

bool finds_limit(size_t bytes = 777 * kMiB) {
  const Pile pile(12 * kMiB);
  poolalloc_stats stats{};
  return poolalloc_get_stats(&stats, sizeof stats) == 0 && stats.limit == bytes;
}

PROMISE(a_resized_container_is_noticed) {
  hide_cgroups();
  set_cgroup_limit(777 * kMiB);
  join(start_thread([] {
    if (!finds_limit()) skip("no memory cgroup is mounted in the usual place");
  }));
  set_cgroup_limit(555 * kMiB);
  CHECK(eventually([] { return finds_limit(555 * kMiB); }));
  set_cgroup_limit(SIZE_MAX / 2);
  CHECK(eventually([] { return finds_limit(0); }));
}

// The kernel shows no mounts for a main thread that has ended.
PROMISE(cgroup_limit_is_read_after_main_has_ended) {
  hide_cgroups();
  set_cgroup_limit(777 * kMiB);
  in_child([] {
    join(start_thread([] {
      if (!finds_limit()) skip("no memory cgroup is mounted in the usual place");
    }));
  });
  static const pthread_t main_thread = pthread_self();
  start_thread([] {
    join(main_thread);
    CHECK(eventually([] { return access("/proc/self/root", F_OK) != 0; }));
    // Our thread may be the one that reads it, and no call waits for that.
    CHECK(eventually([] { return finds_limit(); }));
  });
  pthread_exit(nullptr);
}

PROMISE(no_wake_ups_with_nothing_to_reclaim) {
  const Pile kept(4 * kMiB);
  grow_until_reclaimer_runs();
  const std::vector<long> others = thread_ids_but_own();
  CHECK(others.size() == 1);
  const auto sleeps_through_30_epochs = [&] {
    const long before = thread_field(others[0], "voluntary_ctxt_switches:");
    usleep(300000);
    return thread_field(others[0], "voluntary_ctxt_switches:") == before;
  };
  CHECK(eventually(sleeps_through_30_epochs));
  check_idle_memory_returns(32 * kMiB);  // and new work wakes it
}

// Without a thread, a program that goes on allocating a little must still get rid of a burst.
void check_slow_paths_reclaim() {
  const long before = resident_bytes();
  for (const size_t block_size : {200, 3000}) Pile(kBigHeap, block_size).release();
  CHECK(thread_count() == 1);
  CHECK_AT_MOST(resident_bytes() - before, kBigHeap * 3 / 2);
  if (!on_poolalloc()) return;
  CHECK(eventually([&] {
    Pile(kMiB).release();
    return resident_bytes() - before < kBigHeap / 4;
  }));
}

PROMISE(retention_is_bounded_with_the_thread_off) {
  relaunch({"POOLALLOC_THREAD=0"});
  check_slow_paths_reclaim();
}

// Each round writes to another page of each block, and the epochs are too slow to help.
PROMISE(barely_used_blocks_do_not_gather_pages_round_by_round) {
  if (sysconf(_SC_PAGESIZE) != 4096) skip("the figures are for pages of 4 KiB");
  relaunch({"POOLALLOC_EPOCH_MS=60000"});
  constexpr long kPage = 4096;
  constexpr long kPages = 32;
  std::vector<char*> blocks(2048);
  const long one_round = static_cast<long>(blocks.size()) * kPage;
  const long before = resident_bytes();
  for (long page = 0; page < kPages / 2; ++page) {
    for (char*& block : blocks) {
      block = static_cast<char*>(malloc(kPages * kPage));
      static_cast<volatile char*>(block)[page * kPage] = 1;
    }
    CHECK_AT_MOST(resident_bytes() - before, 4 * one_round);
    for (char* block : blocks) free(block);
  }
}

PROMISE(a_daemon_fills_the_gaps_of_its_heap_before_the_first_epoch) {
  relaunch({"POOLALLOC_EPOCH_MS=60000"});
  int verdict[2];
  CHECK(pipe(verdict) == 0);
  in_child([&] {
    std::vector<void*> blocks(48 * kMiB / 1000);
    for (void*& block : blocks) block = memset(malloc(1000), 1, 1000);
    const pid_t parent = getpid();
    if (fork() != 0) return;
    CHECK(eventually([&] { return getppid() != parent; }));
    const long before = resident_bytes();
    for (size_t i = 0; i < blocks.size(); i += 2) {
      free(blocks[i]);
      blocks[i] = memset(malloc(1000), 1, 1000);
      if (i % 500 == 0) usleep(5000);
    }
    CHECK_AT_MOST(resident_bytes() - before, 16 * kMiB);
    CHECK(write(verdict[1], "y", 1) == 1);
  });
  close(verdict[1]);
  char byte = 0;
  CHECK(read(verdict[0], &byte, 1) == 1);
}

HAZARD(threads_cannot_be_created) {
  refuse_calls({SYS_clone, SYS_clone3}, EAGAIN);
  check_slow_paths_reclaim();
}

// glibc carves static thread-local data out of each thread's stack, the reclaimer's included.
HAZARD(huge_static_thread_local_data) {
  std::vector<char> setting(8192);
  const char* preloaded = getenv("LD_PRELOAD");
  snprintf(setting.data(), setting.size(), "LD_PRELOAD=%s %s", preloaded ? preloaded : "",
           HUGE_TLS_PLUGIN);
  relaunch({setting.data()});
  check_idle_memory_returns();
}

// Creating a thread with default attributes takes the lock that this call holds around malloc.
HAZARD(heap_grows_under_the_lock_of_thread_attributes) {
  require_glibc("musl's thread attributes hold no mask");
  if (dlsym(RTLD_DEFAULT, "pthread_attr_getsigmask_np") == nullptr) {
    skip("glibc copies the mask only from 2.32 on");
  }
  constexpr size_t kMaskBytes = 128 << 10;
  const std::vector<char> mask(kMaskBytes, -1);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  const auto* cpus = reinterpret_cast<const cpu_set_t*>(mask.data());
  CHECK(pthread_attr_setaffinity_np(&attributes, kMaskBytes, cpus) == 0);
  CHECK(pthread_setattr_default_np(&attributes) == 0);
  std::vector<pthread_attr_t> copies(kBigHeap / kMaskBytes);
  for (pthread_attr_t& copy : copies) CHECK(pthread_getattr_default_np(&copy) == 0);
  for (pthread_attr_t& copy : copies) pthread_attr_destroy(&copy);
}

// glibc frees the thread-local data of old stacks while it holds the lock of its stack cache.
HAZARD(child_frees_under_the_lock_of_the_stack_cache) {
  const Pile kept(kBigHeap);
  in_child([] {
    pthread_t threads[16];
    for (pthread_t& thread : threads) thread = start_thread([] { usleep(1000); }, 16 * kMiB);
    in_child([] { join(start_thread([] {}, 64 * kMiB)); });
    for (const pthread_t thread : threads) join(thread);
  });
}

}  // namespace
}  // namespace poolalloc::hazards
