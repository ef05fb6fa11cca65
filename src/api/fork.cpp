// Holds every Lock across fork, so that the child inherits a consistent heap.
#include "api/fork.hpp"

#include <pthread.h>

#include "api/inspection.hpp"
#include "cache/lifecycle.hpp"
#include "check/quarantine.hpp"
#include "os/libc.hpp"
#include "os/process.hpp"
#include "profile/profile.hpp"
#include "reclaim/inheritance.hpp"
#include "reclaim/poll.hpp"

namespace poolalloc::api {
namespace {

// A lone thread takes no lock, which also lets it fork from a signal handler.
constinit thread_local bool locked = false;

void for_each_lock(LockVisitor visit) {
  check::for_each_check_lock(visit);
  profile::for_each_profile_lock(visit);
  cache::for_each_lock(visit);
}

void unlock(Lock& lock) { lock.unlock(); }

// As a signal handler does that has interrupted malloc.
bool holds_any_lock() {
  static constinit bool holds = false;
  holds = false;
  for_each_lock([](Lock& lock) { holds |= lock.held_by_caller(); });
  return holds;
}

void prepare() {
  has_forked = true;
  reclaim::prepare_for_fork();
  locked = !os::single_threaded();
  if (!locked) return;
  fork_gate.lock();
  // fork takes this after the handlers. Its holder may be in fflush, waiting for a stream whose
  // holder is in malloc; so it has to come before ours.
  os::libc::lock_streams();
  for_each_lock([](Lock& lock) { lock.lock(); });
}

void resume_parent() {
  if (locked) {
    for_each_lock(unlock);
    os::libc::unlock_streams();
    fork_gate.unlock();
  }
  reclaim::resume_after_fork();
}

void resume_child() {
  const bool guarded = BriefGuard::set_held(false);
  reset_permits_after_fork();
  if (locked) {
    cache::repair_after_fork();
    for_each_lock(unlock);
    os::libc::reset_streams_lock();
    fork_gate.unlock();
  }
  reset_inspection_after_fork();
  const bool interrupted = holds_any_lock();
  if (!interrupted) Lock::learn_thread_id();
  reclaim::reset_after_fork(interrupted);
  BriefGuard::set_held(guarded);
}

}  // namespace

constinit Lock fork_gate;

void register_fork_handlers() {
  static constinit std::atomic<bool> registered{false};
  if (!registered.exchange(true)) pthread_atfork(prepare, resume_parent, resume_child);
}

}  // namespace poolalloc::api
