#include "reclaim/thread.hpp"

#include <sys/prctl.h>

#include <cerrno>
#include <csignal>
#include <new>

#include "base/bits.hpp"
#include "base/lock.hpp"
#include "base/options.hpp"
#include "base/relaxed.hpp"
#include "base/system_call.hpp"
#include "os/fence.hpp"
#include "reclaim/clients.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

// Enough for the destructors of pooled objects.
constexpr size_t kStackBytes = 512 * kKiB;
constexpr uint64_t kEpochsBetweenTries = 8;

constinit Relaxed<bool> running;
constinit Relaxed<bool> ever_started;
constinit Relaxed<long> process_id;
constinit Relaxed<long> thread_id;
constinit Relaxed<ThreadCreator> creator;
constinit Relaxed<uint64_t> next_try_epoch;
constinit std::atomic<uint32_t> stop_requested{0};

constinit Relaxed<bool> watching_creation;
constinit Relaxed<bool> program_has_threads;
constinit Relaxed<bool> forked;

// glibc frees under its thread-stack lock only in a process that has created a thread. So until a
// child of fork does, it may start ours from free, and must if it does nothing but free.
constinit thread_local bool may_start_from_free = false;

// Held across pthread_create and pthread_join. Unlike other Locks it encloses allocation, so fork
// does not take it, and the child makes a new one.
constinit Lock control;
// Guarded by `control`.
constinit pthread_t handle;
constinit pthread_key_t sponsor_key;
constinit bool has_sponsor_key = false;
constinit bool has_sponsor = false;
constinit int pauses = 0;

// On our thread, inside start_thread, and on a sponsor that is exiting.
constinit thread_local bool keep_off_control = false;

// Sequentially consistent, for one race: stop() sets its flag and then clears thread_dozing, while
// the thread sets thread_dozing and then reads the flag.
bool should_stop() { return stop_requested.load() != 0; }

// A slow path does its work and then reads thread_dozing, with no barrier between. So the thread
// raises the flag one whole epoch before the look after which it sleeps: by then it sees the work
// of every slow path that missed the flag.
void* thread_main(void*) {
  keep_off_control = true;
  thread_id.set(system_call(SYS_gettid));
  system_call(SYS_prctl, PR_SET_NAME, "poolalloc");
  while (!should_stop()) {
    if (claim_due_epochs(now()) == 0) {
      os::wait(stop_requested, 0, time_to_next_epoch() + 1);
      continue;
    }
    const bool client_pending = run_client();
    if (run_epoch() || client_pending) {
      thread_dozing.store(0);
    } else if (thread_dozing.exchange(1) != 0) {
      while (!should_stop() && thread_dozing.load() != 0) os::wait(thread_dozing, 1, os::kForever);
      restart_epoch();
    }
  }
  return nullptr;
}

// glibc carves the static thread-local data out of the stack. libc's own lies near its far end.
size_t stack_bytes() {
  const uintptr_t near = address_of(__builtin_thread_pointer());
  const uintptr_t far = address_of(&errno);
  return kStackBytes + align_up(std::max(near, far) - std::min(near, far), 64 * kKiB);
}

// Returns those that were not blocked before. SIG_SETMASK would unblock glibc's internal signals,
// which is fatal on its timer thread.
sigset_t block_signals() {
  sigset_t added;
  sigset_t before;
  sigfillset(&added);
  pthread_sigmask(SIG_BLOCK, &added, &before);
  for (int number = 1; number < NSIG; ++number) {
    if (sigismember(&added, number) == 1 && sigismember(&before, number) == 1) {
      sigdelset(&added, number);
    }
  }
  return added;
}

bool create() {
  const ThreadCreator create_thread = creator.get() != nullptr ? creator.get() : pthread_create;
  // Explicit attributes also keep us from the lock on the default ones, under which glibc
  // allocates.
  pthread_attr_t attributes;
  if (pthread_attr_init(&attributes) != 0) return false;
  const sigset_t blocked = block_signals();
  int error = EINVAL;
  for (size_t bytes = stack_bytes(); error == EINVAL && bytes <= kGiB; bytes *= 4) {
    pthread_attr_setstacksize(&attributes, bytes);
    error = create_thread(&handle, &attributes, thread_main, nullptr);
  }
  pthread_sigmask(SIG_UNBLOCK, &blocked, nullptr);
  pthread_attr_destroy(&attributes);
  return error == 0;
}

// Requires `control`.
void stop() {
  int cancel_state = 0;
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
  stop_requested.store(1);
  os::wake_all(stop_requested);
  wake_thread();
  pthread_join(handle, nullptr);
  // The join returns a little before the kernel drops the thread, or much before under a debugger.
  const std::atomic<uint32_t> never{0};
  for (int tries = 0; tries < 5000; ++tries) {
    if (system_call(SYS_tgkill, process_id.get(), thread_id.get(), 0) != 0) break;
    os::wait(never, 0, os::kMillisecond / 20);
  }
  stop_requested.store(0);
  thread_dozing.store(0);
  running.set(false);
  pthread_setcancelstate(cancel_state, nullptr);
}

// A child of vfork or of a bare clone has our variables, but not our thread.
bool in_own_process() { return system_call(SYS_getpid) == process_id.get(); }

void on_sponsor_exit(void*) {
  keep_off_control = true;
  if (!in_own_process()) return;
  const Guard guard(control);
  has_sponsor = false;
  if (running.get()) stop();
}

// Requires `control`.
bool find_sponsor() {
  if (!has_sponsor_key) has_sponsor_key = pthread_key_create(&sponsor_key, on_sponsor_exit) == 0;
  if (has_sponsor_key && !has_sponsor) has_sponsor = pthread_setspecific(sponsor_key, &handle) == 0;
  return has_sponsor;
}

// Runs `step` under `control`, hidden from the program and from the allocations that it causes.
template <typename Step>
void controlled(bool wait, Step step) {
  if (wait) {
    control.lock();
  } else if (!control.try_lock()) {
    return;
  }
  const int saved_errno = errno;
  const bool kept_off = keep_off_control;
  keep_off_control = true;
  step();
  keep_off_control = kept_off;
  errno = saved_errno;
  control.unlock();
}

// Requires `control`.
void start() {
  if (running.get() || pauses != 0) return;
  if (in_own_process() && find_sponsor()) {
    os::prepare_fences();
    ever_started.set(true);
    running.set(create());
  }
  if (!running.get()) next_try_epoch.set(epochs() + kEpochsBetweenTries);
}

}  // namespace

constinit std::atomic<uint32_t> thread_dozing{0};

void sponsor_thread() {
  if (!options.thread) return;
  process_id.set(system_call(SYS_getpid));
  controlled(true, find_sponsor);
}

void set_thread_creator(ThreadCreator create) { creator.set(create); }

bool thread_running() { return running.get(); }

void start_thread() {
  if (running.get() || keep_off_control || process_id.get() == 0) return;
  if (options.thread && epochs() >= next_try_epoch.get()) controlled(false, start);
}

size_t big_heap_bytes() {
  // glibc's flag also counts our own thread, and those of a parent.
  if (!program_has_threads.get() && !os::single_threaded() && !ever_started.get() &&
      !(forked.get() && watching_creation.get())) {
    program_has_threads.set(true);
  }
  return program_has_threads.get() ? kThreadedHeapBytes : kLoneHeapBytes;
}

void consider_thread(After call, size_t heap_bytes) {
  if (!options.thread || running.get() || heap_bytes < big_heap_bytes()) return;
  // A lone thread gets company only once there is something to return. For it, even free is safe.
  if (os::single_threaded() ? idle_bytes() >= kThreadedHeapBytes
                            : call == After::kAllocation || may_start_from_free) {
    start_thread();
  }
}

void watch_thread_creation() { watching_creation.set(true); }

void note_thread_creation(size_t heap_bytes) {
  may_start_from_free = false;
  if (!program_has_threads.get()) program_has_threads.set(true);
  if (heap_bytes >= kThreadedHeapBytes) start_thread();
}

void wake_thread() {
  if (thread_dozing.exchange(0) != 0) os::wake_all(thread_dozing);
}

ThreadPause::ThreadPause() {
  if (!ever_started.get() || keep_off_control || !in_own_process()) return;
  controlled(true, [&] {
    counted_ = true;
    ++pauses;
    stopped_ = running.get();
    if (stopped_) stop();
  });
}

ThreadPause::~ThreadPause() {
  if (!counted_) return;
  controlled(true, [&] {
    static constinit bool wanted = false;
    wanted |= stopped_;
    if (--pauses != 0 || !wanted) return;
    wanted = false;
    start();
  });
}

void reset_thread_after_fork() {
  new (&control) Lock;
  running.set(false);
  stop_requested.store(0);
  thread_dozing.store(0);
  next_try_epoch.set(0);
  pauses = 0;
  has_sponsor = false;
  forked.set(true);
  program_has_threads.set(false);
  may_start_from_free = watching_creation.get();
  sponsor_thread();
}

}  // namespace poolalloc::reclaim
