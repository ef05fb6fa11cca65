#include "thread/thread.hpp"

#include <sys/prctl.h>

#include <cerrno>
#include <new>
#include <utility>

#include "base/blocked_signals.hpp"
#include "base/lock.hpp"
#include "base/options.hpp"
#include "base/system_call.hpp"
#include "base/text.hpp"
#include "os/fence.hpp"
#include "os/libc.hpp"
#include "thread/abort.hpp"
#include "thread/exit_watch.hpp"
#include "thread/identity.hpp"
#include "thread/own_thread.hpp"
#include "thread/program_calls.hpp"
#include "thread/program_threads.hpp"
#include "thread/scheduling.hpp"

namespace poolalloc::thread {
namespace {

using Kind = OwnThread::Kind;

// A start that fails costs a few system calls, and what made it fail tends to last.
constexpr uint64_t kEpochsBetweenTries = 8;
// Far longer than a program takes to read a count, or to get from one of its threads to the next.
constexpr os::Nanoseconds kTimeAside = os::kSecond;

// A time during which the thread is not to be started.
class Delay {
 public:
  void begin(os::Nanoseconds length) {
    length_.set(length);
    since_.set(os::monotonic_time());
  }
  void cancel() { since_.set(0); }
  // Unsigned, so that a clock that has jumped back ends it too.
  bool lasts() const {
    const os::Nanoseconds since = since_.get();
    return since != 0 && os::monotonic_time() - since < length_.get();
  }

 private:
  Relaxed<os::Nanoseconds> since_;
  Relaxed<os::Nanoseconds> length_;
};

constinit Relaxed<Kind> running_kind;
constinit Relaxed<Body> current_body;
constinit Relaxed<bool> ids_in_reach{true};  // the program can still take on the thread's ids
constinit Relaxed<long> process_id;
constinit Relaxed<long> thread_id;
constinit Delay aside;
constinit Relaxed<bool (*)()> called_by_loader;

// Sequentially consistent, for one race: stop() sets the first and then the second, while the
// thread clears the second and then reads the first.
constinit std::atomic<bool> stop_requested{false};
constinit std::atomic<uint32_t> woken{0};

// Held while the thread starts or stops. Unlike other Locks it may enclose allocation, so fork does
// not take it, and the child makes a new one.
constinit Lock control;
// Guarded by `control`.
constinit OwnThread own_thread;
constinit Identity thread_identity;
constinit int pauses = 0;
constinit Kind paused = Kind::kNone;

// On our thread, and under `control`.
constinit thread_local bool keep_off_control = false;
// For each thread, as one may be unfit to start ours while another is fit.
constinit thread_local Delay after_failure;

template <bool kHosted>
void run_body() {
  keep_off_control = true;
  if (!kHosted) own_ending = &abort_through_program;
  system_call(SYS_prctl, PR_SET_NAME, "poolalloc");
  current_body.get()(kHosted);
}

// A child of vfork or of a bare clone has our variables, but not our thread.
bool in_own_process() { return system_call(SYS_getpid) == process_id.get(); }

// Runs `step` under `control`, hidden from the program and from the allocations that it causes.
template <typename Step>
void controlled(bool wait, Step step) {
  const Permit permit;
  if (!permit || keep_off_control || !in_own_process()) return;
  const BlockedSignals signals(os::libc::kProgramSignals & ~signal_bit(SIGSYS));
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

// Requires `control`, as does launch().
void stop() {
  stop_requested.store(true);
  wake();
  // The caller may be a signal handler that interrupted malloc, and hold the lock that the thread
  // waits for. Then the thread ends later.
  own_thread.join(10 * os::kSecond);
  running_kind.set(Kind::kNone);
}

constinit ExitWatch exit_watch([] {
  controlled(true, [] {
    if (is_hosted()) stop();
  });
  keep_off_control = true;
});

void launch(Kind kind) {
  if (running_kind.get() == kind || is_hosted() || pauses != 0 || aside.lasts()) return;
  if (running()) stop();
  if (own_thread.join(0) && (kind == Kind::kBare || exit_watch.watch_caller())) {
    stop_requested.store(false);
    os::prepare_fences();
    thread_identity = Identity::of_caller();
    ids_in_reach.set(thread_identity.can_become(thread_identity));
    if (own_thread.start(kind, kind == Kind::kBare ? run_body<false> : run_body<true>)) {
      thread_id.set(own_thread.id());
      running_kind.set(kind);
      if (!reset_scheduling(own_thread.id())) stop();
    }
  }
  if (!running()) after_failure.begin(kEpochsBetweenTries * options.epoch_ms * os::kMillisecond);
}

void try_to_launch(Body body, Kind kind) {
  controlled(false, [&] {
    current_body.set(body);
    launch(kind);
  });
}

bool may_try() {
  return options.thread && !os::confined() && !after_failure.lasts() && !aside.lasts();
}

bool may_be_bare() {
  return BareThread::possible() && (has_hooks() || Identity::of_caller().is_final());
}

// These two require `control`. The first says whether there was a thread.
bool suspend() {
  if (!running()) return false;
  paused = running_kind.get();
  stop();
  return true;
}

void resume() {
  if (pauses != 0 || paused == Kind::kNone) return;
  const Kind before = std::exchange(paused, Kind::kNone);
  launch(may_be_bare() ? before : Kind::kHosted);
}

// Then nobody needs `control`, which a thread may be holding while it waits in a signal handler.
bool is_aside() { return !running() && aside.lasts(); }

}  // namespace

void set_up(bool (*in_loader)()) {
  if (!options.thread) return;
  process_id.set(system_call(SYS_getpid));
  called_by_loader.set(in_loader);
  remember_scheduling();
  exit_watch.watch_caller();
}

void reset_after_fork() {
  new (&control) Lock;
  own_thread.forget();
  running_kind.set(Kind::kNone);
  after_failure.cancel();
  aside.cancel();
  pauses = 0;
  paused = Kind::kNone;
  forget_program_threads();
  if (!options.thread) return;
  process_id.set(system_call(SYS_getpid));
  exit_watch.reset_after_fork();
}

void start(Body body, After call) {
  if (!could_start()) return;
  if (may_be_bare()) return try_to_launch(body, Kind::kBare);
  // glibc frees under its thread-stack lock, and pthread_create aborts in the middle of a dlopen.
  if (call == After::kFree && os::libc_has_threads()) return;
  if (called_by_loader.get() != nullptr && called_by_loader.get()()) return;
  try_to_launch(body, Kind::kHosted);
}

void start_hosted(Body body) {
  if (!is_hosted() && may_try()) try_to_launch(body, Kind::kHosted);
}

bool could_start() { return !running() && may_try(); }

// The child of a raw clone that confines itself cannot stop the thread that it does not have.
bool running() { return running_kind.get() != Kind::kNone && !os::confined(); }
bool is_hosted() { return running_kind.get() == Kind::kHosted; }

bool should_stop() { return stop_requested.load(); }

void sleep(os::Nanoseconds limit) {
  if (!should_stop()) os::wait(woken, 0, limit);
  woken.exchange(0);
}

void wake() {
  if (woken.exchange(1) == 0) os::wake_all(woken);
}

Pause::Pause() { begin(); }

Pause::Pause(UnlessThreaded) {
  if (!program_has_threads()) begin();
}

void Pause::begin() {
  if (os::single_threaded()) return;
  controlled(true, [&] {
    counted_ = true;
    ++pauses;
    stopped_ = suspend();
  });
}

Pause::~Pause() {
  if (!counted_) return;
  controlled(true, [] {
    --pauses;
    resume();
  });
}

void step_aside() {
  const bool already = is_aside();
  // Before the lock: a launch either sees this, or is over by the time that we suspend.
  aside.begin(kTimeAside);
  if (!already && !os::single_threaded()) controlled(true, suspend);
}

void come_back() {
  aside.cancel();
  if (!os::single_threaded()) controlled(true, resume);
}

void before_signal(long target, int signal) {
  // libpsx sends it to every thread, and each then waits in its handler for all the others. One may
  // do so with a Lock held, so our thread has to end before the first is signalled.
  const bool to_all = signal == kChangeIdsSignal;
  if (to_all || (signal != 0 && running() && target == thread_id.get())) step_aside();
}

void follow_rights(Rights changed) {
  if ((!running() && !os::libc_has_threads()) || is_aside()) return;
  if (changed == Rights::kEffectiveIds && ids_in_reach.get()) return;
  if (changed == Rights::kIds && ids_in_reach.get() && Identity::is_root()) return;
  controlled(true, [] {
    const Kind kind = running_kind.get();
    if (kind == Kind::kNone) return;
    // glibc aborts if a change of ids that it repeats in a hosted thread has another result there.
    ids_in_reach.set(kind == Kind::kBare && Identity::of_caller().can_become(thread_identity));
    if (ids_in_reach.get()) return;
    stop();
    launch(kind);
  });
}

}  // namespace poolalloc::thread
