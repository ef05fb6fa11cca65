// Threads of unusual kinds.
#include <aio.h>
#include <fcntl.h>
#include <malloc.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <threads.h>
#include <ucontext.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <ctime>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

// A cancellation acted on inside the allocator would leave its locks held.
HAZARD(pending_cancellation_is_not_acted_on) {
  static bool finished;
  const pthread_t thread = start_thread([] {
    pthread_cancel(pthread_self());
    Pile(kBigHeap).release();
    churn();
    malloc_trim(0);
    finished = true;
    pthread_testcancel();
  });
  void* result = nullptr;
  CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED && finished);
  churn_on_threads();
}

// Nor is pthread_create a cancellation point, although poolalloc reads files in the first one.
HAZARD(first_thread_starts_with_a_cancellation_pending) {
  static bool finished;
  atexit([] { CHECK(finished); });
  pthread_cancel(pthread_self());
  const pthread_t thread = start_thread([] { churn(); });
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, nullptr);
  join(thread);
  finished = true;
}

HAZARD(smallest_possible_stack) {
  join(start_thread(
      [] {
        Pile(kBigHeap).release();
        churn_small(5000);
        malloc_trim(0);
      },
      std::max<size_t>(PTHREAD_STACK_MIN, 16 << 10)));  // musl's 2 KiB are a documented limit
}

HAZARD(first_thread_starts_on_a_small_coroutine_stack) {
  require_glibc("musl has no makecontext");
  constexpr size_t kGuard = kMiB;
  constexpr size_t kStack = 16 << 10;
  auto* area =
      static_cast<char*>(mmap(nullptr, 2 * kGuard, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  CHECK(area != MAP_FAILED && mprotect(area + kGuard, kStack, PROT_READ | PROT_WRITE) == 0);
  ucontext_t caller;
  ucontext_t coroutine;
  getcontext(&coroutine);
  coroutine.uc_stack = {area + kGuard, 0, kStack};
  coroutine.uc_link = &caller;
  makecontext(&coroutine, churn_on_threads, 0);
  CHECK(swapcontext(&caller, &coroutine) == 0);
}

// These threads do not pass through the pthread_create that a preloaded library can replace.
HAZARD(started_by_glibc_itself) {
  static sem_t done;
  sem_init(&done, 0, 0);
  sigevent event{};
  event.sigev_notify = SIGEV_THREAD;
  event.sigev_notify_function = [](sigval /*value*/) {
    unpin();
    churn(20000);
    sem_post(&done);
  };
  constexpr int kTimers = 4;
  for (int i = 0; i < kTimers; ++i) {
    timer_t timer{};
    const itimerspec soon{{}, {0, 1000}};
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &soon, nullptr) == 0);
  }
  static char byte;
  static aiocb request;
  request.aio_fildes = open("/dev/zero", O_RDONLY);
  request.aio_buf = &byte;
  request.aio_nbytes = 1;
  request.aio_sigevent = event;
  CHECK(aio_read(&request) == 0);
  churn(20000);
  churn_on_threads();  // the topology arrives while those threads allocate
  for (int i = 0; i < kTimers + 1; ++i) CHECK(sem_wait(&done) == 0);
}

// glibc's timer thread allocates while it blocks a signal that glibc hides from every signal set.
// Here the main thread stands in for it, with that signal pending.
HAZARD(hidden_signal_stays_blocked) {
  constexpr int kTimerSignal = 32;
  constexpr uint64_t kBit = uint64_t{1} << (kTimerSignal - 1);
  // A process's first thread unblocks the signal. This one is glibc's own, and stays idle.
  sigevent event{};
  event.sigev_notify = SIGEV_THREAD;
  event.sigev_notify_function = [](sigval /*value*/) {};
  timer_t timer{};
  CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);

  CHECK(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &kBit, nullptr, sizeof kBit) == 0);
  CHECK(syscall(SYS_tgkill, getpid(), gettid(), kTimerSignal) == 0);
  join(start_thread([] {}));  // loads the topology
  grow_until_reclaimer_runs();
  uint64_t pending = 0;
  CHECK(syscall(SYS_rt_sigpending, &pending, sizeof pending) == 0 && pending == kBit);
}

HAZARD(started_by_thrd_create) {
  const auto body = [](void* /*argument*/) {
    churn();
    return -42;
  };
  thrd_t thread{};
  int result = 0;
  CHECK(thrd_create(&thread, body, nullptr) == thrd_success);
  CHECK(thrd_join(thread, &result) == thrd_success && result == -42);
}

// A real-time thread that spins or yields never lets the ordinary thread that it waits for run on
// the same CPU. The limit on its time between two sleeps turns that into a kill.
HAZARD(real_time_thread_preempts_the_others) {
  require_no_service_filter();
  pin_to_cpu(0);
  const Background allocating(2, [] {
    churn_small(2000);
    malloc_trim(0);
  });
  const rlimit microseconds{500000, 500000};
  CHECK(setrlimit(RLIMIT_RTTIME, &microseconds) == 0);
  const sched_param priority{1};
  if (sched_setscheduler(0, SCHED_FIFO, &priority) != 0)
    skip("real-time priority is not permitted");
  for (int i = 0; i < 200; ++i) {
    usleep(200);
    churn_small(500);
    if (i % 4 == 0) malloc_trim(0);
  }
}

}  // namespace
}  // namespace poolalloc::hazards
