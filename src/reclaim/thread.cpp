#include "reclaim/thread.hpp"

#include <sys/prctl.h>

#include <cerrno>
#include <new>
#include <utility>

#include "base/blocked_signals.hpp"
#include "base/lock.hpp"
#include "base/options.hpp"
#include "base/system_call.hpp"
#include "os/fence.hpp"
#include "os/identity.hpp"
#include "os/own_thread.hpp"
#include "os/program_threads.hpp"
#include "os/scheduling.hpp"
#include "os/sponsor.hpp"
#include "reclaim/clients.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

using Kind = os::OwnThread::Kind;

constexpr uint64_t kEpochsBetweenTries = 8;

constinit Relaxed<Kind> running;
constinit Relaxed<bool> ids_in_reach{true};  // the program can still take on the thread's ids
constinit Relaxed<long> process_id;
constinit Relaxed<bool (*)()> called_by_loader;
constinit std::atomic<uint32_t> stop_requested{0};

// Held while the thread starts or stops. Unlike other Locks it may enclose allocation, so fork does
// not take it, and the child makes a new one.
constinit Lock control;
// Guarded by `control`.
constinit os::OwnThread thread;
constinit os::Identity thread_identity;
constinit int pauses = 0;
constinit Kind paused = Kind::kNone;

// On our thread, and under `control`.
constinit thread_local bool keep_off_control = false;
// For each thread, as one may be unfit to start ours while another is fit.
constinit thread_local uint64_t next_try_epoch = 0;

// Sequentially consistent, for one race: stop() sets its flag and then clears thread_dozing, while
// the thread sets thread_dozing and then reads the flag.
bool should_stop() { return stop_requested.load() != 0; }

// A slow path does its work and then reads thread_dozing, with no barrier between. So the thread
// raises the flag one whole epoch before the look after which it sleeps: by then it sees the work
// of every slow path that missed the flag.
template <bool kWithClient>
void run_epochs() {
  keep_off_control = true;
  system_call(SYS_prctl, PR_SET_NAME, "poolalloc");
  while (!should_stop()) {
    if (claim_due_epochs(now()) == 0) {
      os::wait(stop_requested, 0, time_to_next_epoch() + 1);
      continue;
    }
    const bool client_pending = kWithClient && run_client();
    if (run_epoch() || client_pending) {
      thread_dozing.store(0);
    } else if (thread_dozing.exchange(1) != 0) {
      while (!should_stop() && thread_dozing.load() != 0) os::wait(thread_dozing, 1, os::kForever);
      restart_epoch();
    }
  }
  thread_dozing.store(0);
}

// A child of vfork or of a bare clone has our variables, but not our thread.
bool in_own_process() { return system_call(SYS_getpid) == process_id.get(); }

// Runs `step` under `control`, hidden from the program and from the allocations that it causes.
template <typename Step>
void controlled(bool wait, Step step) {
  const Permit permit;
  if (!permit || keep_off_control || !in_own_process()) return;
  const BlockedSignals signals(kProgramSignals & ~signal_bit(SIGSYS));
  if (wait) {
    control.lock();
  } else if (!control.try_lock()) {
    return;
  }
  const int saved_errno = errno;
  keep_off_control = true;
  step();
  keep_off_control = false;
  errno = saved_errno;
  control.unlock();
}

// Requires `control`, as does start().
void stop() {
  stop_requested.store(1);
  os::wake_all(stop_requested);
  wake_thread();
  // The caller may be a signal handler that interrupted malloc, and hold the lock that the thread
  // waits for. Then the thread ends later.
  thread.join(10 * os::kSecond);
  running.set(Kind::kNone);
}

constinit os::Sponsor sponsor([] {
  controlled(true, [] {
    if (thread_is_hosted()) stop();
  });
  keep_off_control = true;
});

void start(Kind kind) {
  if (running.get() == kind || thread_is_hosted() || pauses != 0) return;
  if (thread_running()) stop();
  if (thread.join(0) && (kind == Kind::kBare || sponsor.enlist())) {
    stop_requested.store(0);
    os::prepare_fences();
    thread_identity = os::Identity::of_caller();
    ids_in_reach.set(thread_identity.can_become(thread_identity));
    if (thread.start(kind, kind == Kind::kBare ? run_epochs<false> : run_epochs<true>)) {
      running.set(kind);
      if (!os::reset_scheduling(thread.id())) stop();
    }
  }
  if (!thread_running()) next_try_epoch = epochs() + kEpochsBetweenTries;
}

bool may_try() { return options.thread && !os::confined() && epochs() >= next_try_epoch; }

bool may_be_bare() {
  return os::BareThread::possible() && (os::has_hooks() || os::Identity::of_caller().is_final());
}

// pthread_create aborts in the middle of a dlopen, and glibc frees under its thread-stack lock.
void start_for_heap(After call) {
  if (may_be_bare()) return controlled(false, [] { start(Kind::kBare); });
  if (call == After::kFree && os::glibc_has_threads()) return;
  if (called_by_loader.get() != nullptr && called_by_loader.get()()) return;
  controlled(false, [] { start(Kind::kHosted); });
}

}  // namespace

constinit std::atomic<uint32_t> thread_dozing{0};

void sponsor_thread(bool (*in_loader)()) {
  if (!options.thread) return;
  process_id.set(system_call(SYS_getpid));
  called_by_loader.set(in_loader);
  os::remember_scheduling();
  sponsor.enlist();
}

size_t big_heap_bytes() { return os::program_has_threads() ? kThreadedHeapBytes : kLoneHeapBytes; }

void consider_thread(After call, size_t heap_bytes) {
  if (thread_running() || !may_try() || heap_bytes < big_heap_bytes()) return;
  // A lone thread gets company only once there is something to return.
  if (!os::single_threaded() || idle_bytes() >= kThreadedHeapBytes) start_for_heap(call);
}

void start_thread_for_client() {
  if (!thread_is_hosted() && may_try()) controlled(false, [] { start(Kind::kHosted); });
}

// The child of a raw clone that confines itself cannot stop the thread that it does not have.
bool thread_running() { return running.get() != Kind::kNone && !os::confined(); }
bool thread_is_hosted() { return running.get() == Kind::kHosted; }

void wake_thread() {
  if (thread_dozing.exchange(0) != 0) os::wake_all(thread_dozing);
}

void note_thread_creation(size_t heap_bytes) {
  os::note_program_thread();
  if (!thread_running() && may_try() && heap_bytes >= kThreadedHeapBytes) {
    start_for_heap(After::kAllocation);
  }
}

ThreadPause::ThreadPause() { begin(); }

ThreadPause::ThreadPause(ForRawFork) {
  if (!os::program_has_threads()) begin();
}

void ThreadPause::begin() {
  if (os::single_threaded()) return;
  controlled(true, [&] {
    counted_ = true;
    ++pauses;
    stopped_ = thread_running();
    if (!stopped_) return;
    paused = running.get();
    stop();
  });
}

ThreadPause::~ThreadPause() {
  if (!counted_) return;
  controlled(true, [] {
    if (--pauses != 0 || paused == Kind::kNone) return;
    const Kind before = std::exchange(paused, Kind::kNone);
    start(may_be_bare() ? before : Kind::kHosted);
  });
}

void follow_rights(Rights changed) {
  if (!thread_running() && !os::glibc_has_threads()) return;
  if (changed == Rights::kEffectiveIds && ids_in_reach.get()) return;
  if (changed == Rights::kIds && ids_in_reach.get() && os::Identity::is_root()) return;
  controlled(true, [] {
    const Kind kind = running.get();
    if (kind == Kind::kNone) return;
    // glibc aborts if a change of ids that it repeats in a hosted thread has another result there.
    ids_in_reach.set(kind == Kind::kBare && os::Identity::of_caller().can_become(thread_identity));
    if (ids_in_reach.get()) return;
    stop();
    start(kind);
  });
}

void reset_thread_after_fork() {
  new (&control) Lock;
  thread.forget();
  running.set(Kind::kNone);
  thread_dozing.store(0);
  next_try_epoch = 0;
  pauses = 0;
  paused = Kind::kNone;
  os::forget_program_threads();
  if (!options.thread) return;
  process_id.set(system_call(SYS_getpid));
  sponsor.reset_after_fork();
}

}  // namespace poolalloc::reclaim
