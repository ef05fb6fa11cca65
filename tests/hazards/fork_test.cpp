// Forking, in all the states that a process can be in.
#include <grp.h>
#include <link.h>
#include <malloc.h>
#include <pwd.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>

#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "stress/stamped_block.hpp"

namespace poolalloc::hazards {
namespace {

// Reaches the page heap and every lock, not only a private list.
void allocate_deeply() {
  churn_small(300);
  free(malloc(300 << 10));
}

void trim() {
  malloc_trim(0);
  usleep(100);
}

void fork_repeatedly(int times) {
  for (int i = 0; i < times; ++i) in_child(allocate_deeply);
}

HAZARD(fork_while_threads_allocate) {
  relaunch({"POOLALLOC_EPOCH_MS=1"});
  const Background allocating(4, [] { churn(); });
  const Background trimming(1, trim);
  for (int i = 0; i < 8; ++i) {
    in_child([] {
      churn();
      const Background more(2, allocate_deeply);
      in_child([] {
        churn();
        malloc_trim(0);
      });
    });
  }
}

PROMISE(child_of_a_busy_parent_returns_idle_memory) {
  const Background allocating(3, [] { churn_small(2000); });
  const Background trimming(1, trim);
  for (int i = 0; i < 2; ++i) in_child([] { check_idle_memory_returns(); });
}

PROMISE(child_that_only_frees_returns_inherited_memory) {
  Pile pile(kBigHeap);
  in_child([&] { check_idle_memory_returns(pile, kBigHeap); });
  check_idle_memory_returns(pile, kBigHeap);
}

PROMISE(daemon_returns_idle_memory) {
  grow_until_reclaimer_runs();
  int verdict[2];
  CHECK(pipe(verdict) == 0);
  in_child([&] {
    CHECK(daemon(0, 0) == 0);
    alarm(60);
    check_idle_memory_returns();
    CHECK(write(verdict[1], "y", 1) == 1);
  });
  close(verdict[1]);
  char byte = 0;
  CHECK(read(verdict[0], &byte, 1) == 1);
}

int handler_calls;

void allocating_handler() {
  allocate_deeply();
  ++handler_calls;
}

void register_allocating_handlers() {
  CHECK(pthread_atfork(allocating_handler, allocating_handler, allocating_handler) == 0);
}

BEFORE_LIBRARIES(handlers_allocate) { register_allocating_handlers(); }
HAZARD(handlers_allocate) {
  const Background allocating(2, allocate_deeply);
  register_allocating_handlers();
  fork_repeatedly(10);
  CHECK(handler_calls == 10 * 4);
}

// Prepare handlers run in the reverse order of registration, so these two run after any that the
// allocator has. If that one keeps other threads out of the heap, they wait for ever.
pthread_mutex_t library_mutex = PTHREAD_MUTEX_INITIALIZER;

BEFORE_LIBRARIES(early_handler_takes_a_mutex_held_around_malloc) {
  const auto unlock = [] { pthread_mutex_unlock(&library_mutex); };
  CHECK(pthread_atfork([] { pthread_mutex_lock(&library_mutex); }, unlock, unlock) == 0);
}
HAZARD(early_handler_takes_a_mutex_held_around_malloc) {
  const Background allocating(1, [] {
    pthread_mutex_lock(&library_mutex);
    usleep(200);
    allocate_deeply();
    pthread_mutex_unlock(&library_mutex);
    usleep(50);
  });
  fork_repeatedly(30);
}

// Numerical libraries stop their thread pool before a fork and restart it afterwards.
BEFORE_LIBRARIES(early_handlers_start_and_join_threads) {
  const auto run_thread = [] {
    join(start_thread(allocate_deeply));
    ++handler_calls;
  };
  CHECK(pthread_atfork(run_thread, run_thread, run_thread) == 0);
}
HAZARD(early_handlers_start_and_join_threads) {
  fork_repeatedly(3);
  CHECK(handler_calls == 3 * 2);
}

// After the handlers, fork takes the lock of the stream list. fflush(NULL) holds that lock while it
// waits for a stream, and getline holds the stream while it allocates.
HAZARD(while_streams_are_locked_around_malloc) {
  static char text[200 << 10];
  memset(text, 'x', sizeof text);
  static FILE* const stream = tmpfile();
  CHECK(stream != nullptr && fwrite(text, sizeof text, 1, stream) == 1);
  const Background reading(1, [] {
    rewind(stream);
    char* line = nullptr;
    size_t capacity = 0;
    CHECK(getline(&line, &capacity, stream) == sizeof text);
    free(line);
  });
  const Background flushing(1, [] { fflush(nullptr); });
  fork_repeatedly(50);
}

HAZARD(while_the_name_service_is_in_use) {
  const Background resolving(1, [] { getpwuid(0); });
  fork_repeatedly(50);
}

volatile sig_atomic_t forks_done;
volatile sig_atomic_t is_child;

void arm_timer() {
  const itimerval once{{}, {0, 300}};
  setitimer(ITIMER_REAL, &once, nullptr);
}

// The child returns from the handler too, and so finishes the interrupted call.
void fork_from_signal_handlers(void (*step)()) {
  signal(SIGALRM, [](int) {
    const int saved = errno;
    const pid_t child = fork_child();
    if (child == 0) {
      is_child = 1;
    } else {
      await_child(child);
      forks_done = forks_done + 1;
      if (forks_done < 100) arm_timer();
    }
    errno = saved;
  });
  arm_timer();
  while (forks_done < 100) {
    step();
    if (is_child != 0) {
      step();
      malloc_trim(0);
      step();
      end_child();
    }
  }
}

HAZARD(from_a_signal_handler) { fork_from_signal_handlers(allocate_deeply); }

HAZARD(from_a_signal_handler_with_a_big_heap) {
  relaunch({"POOLALLOC_EPOCH_MS=1"});
  grow_until_reclaimer_runs();
  fork_from_signal_handlers(allocate_deeply);
}

// With this many free pages a child gives them back at once, from inside the handler, where the
// page heap may be in the middle of a change.
HAZARD(from_a_signal_handler_with_many_free_pages) {
  relaunch({"POOLALLOC_EPOCH_MS=60000"});
  mallopt(M_MMAP_THRESHOLD, 16 * kMiB);  // keeps the control run short
  mallopt(M_TRIM_THRESHOLD, 256 * kMiB);
  static stress::Random random(1);
  static stress::StampedBlock held[8];
  void* untouched[100];
  for (void*& block : untouched) block = malloc(300 << 10);
  for (void* block : untouched) free(block);
  fork_from_signal_handlers([] {
    for (stress::StampedBlock& block : held) {
      stress::destroy_block(block);
      block = stress::create_block((260 << 10) + random.below(kMiB), random);
      for (int i = 0; i < 100; ++i) free(malloc((260 << 10) + random.below(4 * kMiB)));
    }
  });
}

#ifdef SYS_vfork
constexpr long kVforkCall = SYS_vfork;
#else
constexpr long kVforkCall = SYS_clone;
#endif

// The child shares its parent's rseq area, but the kernel does not protect it.
HAZARD(vfork_child_allocates_while_threads_do) {
  const bool had_rseq = has_rseq();
  const Background allocating(2, [] { churn_small(); });
  for (int i = 0; i < 10; ++i) {
    const pid_t child = vfork();
    if (child == 0) {
      for (size_t round = 0; round < 100; ++round) {
        if (round % 25 == 0) pin_to_cpu(round / 25);
        churn_small();
      }
      end_child();
    }
    await_child(child);
  }
  CHECK(has_rseq() == had_rseq);
}

HAZARD(vfork_reports_failure) {
  churn_on_threads();
  refuse_calls({kVforkCall}, EAGAIN);
  const pid_t child = vfork();
  if (child == 0) end_child();
  CHECK(child == -1 && errno == EAGAIN);
}

HAZARD(spawning_while_threads_allocate) {
  const Background allocating(2, allocate_deeply);
  unsetenv("LD_PRELOAD");  // the program may have another libc
  char name[] = "true";
  char* const command[] = {name, nullptr};
  for (int i = 0; i < 10; ++i) {
    pid_t child = 0;
    CHECK(posix_spawnp(&child, name, nullptr, nullptr, command, environ) == 0);
    await_child(child);
  }
}

// Shells allocate between vfork and exec. A thread started there would die with the child, while
// the parent's memory says that it runs.
HAZARD(vfork_child_grows_the_heap) {
  const pid_t child = vfork();
  if (child == 0) {
    Pile(kBigHeap, 100 << 10).release();
    end_child();
  }
  await_child(child);
  check_idle_memory_returns();
}

// These functions are async-signal-safe, so they may not need the loader's lock.
HAZARD(child_drops_rights_while_the_loader_was_locked) {
  require_no_service_filter();
  static std::atomic<bool> locked;
  start_thread([] {
    const auto stay = [](dl_phdr_info* /*object*/, size_t /*size*/, void* /*data*/) {
      locked = true;
      return pause();
    };
    dl_iterate_phdr(stay, nullptr);
  });
  CHECK(eventually([] { return locked.load(); }));
  in_child([] {
    alarm(10);
    CHECK(setgroups(0, nullptr) == 0 || errno == EPERM);
    CHECK(setgid(getgid()) == 0 && setuid(getuid()) == 0 && seteuid(getuid()) == 0);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  });
  end_child();  // the harness would wait for the lock
}

// Since glibc 2.41 fork takes popen's lock after the handlers, and popen allocates under that lock
// for the streams that are open already. The trims send those allocations to the heap's locks.
HAZARD(fork_beside_popen) {
  require_glibc("musl's popen itself fails beside a pclose");
  alarm(30);
  unsetenv("LD_PRELOAD");
  for (int i = 0; i < 12; ++i) CHECK(popen(":", "re") != nullptr);
  const Background opening(3, [] {
    malloc_trim(0);
    FILE* stream = popen(":", "re");
    CHECK(stream != nullptr && pclose(stream) == 0);
  });
  for (int i = 0; i < 40; ++i) in_child([] {});
}

}  // namespace
}  // namespace poolalloc::hazards
