// Calls of the program's that we must see, and then pass on to glibc. A static link has no next
// definition to pass them to, so these are only in the shared library.
#include <dlfcn.h>
#include <grp.h>
#include <pthread.h>
#include <threads.h>
#include <unistd.h>

#include <atomic>

#include "api/startup.hpp"
#include "export.hpp"
#include "reclaim/poll.hpp"
#include "topology/dlerror_guard.hpp"

namespace {

using poolalloc::reclaim::ThreadPause;

// The definition that ours hides. Relaxed: every thread would find the same one.
template <auto& kOurs>
auto* next(const char* name) {
  static constinit std::atomic<void*> found{nullptr};
  void* function = found.load(std::memory_order_relaxed);
  if (function == nullptr) {
    const poolalloc::topology::DlerrorGuard guard;
    function = dlsym(RTLD_NEXT, name);
    found.store(function, std::memory_order_relaxed);
  }
  return reinterpret_cast<decltype(&kOurs)>(function);
}

// The reclaimer calls this inside malloc. If the program has threads, one of which could be holding
// the loader's lock, then its own call has already done the look-up.
int create_unseen(pthread_t* thread, const pthread_attr_t* attributes, void* (*body)(void*),
                  void* argument) {
  return next<pthread_create>("pthread_create")(thread, attributes, body, argument);
}

[[gnu::constructor(101)]] void announce_hooks() {
  poolalloc::reclaim::set_thread_creator(create_unseen);
  poolalloc::reclaim::watch_thread_creation();
}

// glibc repeats these calls in every thread, and aborts if the results differ. They would once the
// program has changed its capabilities, which are per thread. A new thread inherits the caller's.
template <auto& kOurs, typename... Arguments>
int change_identity(const char* name, Arguments... arguments) {
  const auto call = next<kOurs>(name);
  const ThreadPause pause;
  return call(arguments...);
}

}  // namespace

extern "C" {

POOLALLOC_EXPORT int pthread_create(pthread_t* thread, const pthread_attr_t* attributes,
                                    void* (*body)(void*), void* argument) noexcept {
  poolalloc::api::before_thread_creation();
  return create_unseen(thread, attributes, body, argument);
}

POOLALLOC_EXPORT int thrd_create(thrd_t* thread, thrd_start_t body, void* argument) {
  poolalloc::api::before_thread_creation();
  return next<thrd_create>("thrd_create")(thread, body, argument);
}

POOLALLOC_EXPORT int setuid(uid_t user) noexcept { return change_identity<setuid>("setuid", user); }

POOLALLOC_EXPORT int setgid(gid_t group) noexcept {
  return change_identity<setgid>("setgid", group);
}

POOLALLOC_EXPORT int seteuid(uid_t user) noexcept {
  return change_identity<seteuid>("seteuid", user);
}

POOLALLOC_EXPORT int setegid(gid_t group) noexcept {
  return change_identity<setegid>("setegid", group);
}

POOLALLOC_EXPORT int setreuid(uid_t real, uid_t effective) noexcept {
  return change_identity<setreuid>("setreuid", real, effective);
}

POOLALLOC_EXPORT int setregid(gid_t real, gid_t effective) noexcept {
  return change_identity<setregid>("setregid", real, effective);
}

POOLALLOC_EXPORT int setresuid(uid_t real, uid_t effective, uid_t saved) noexcept {
  return change_identity<setresuid>("setresuid", real, effective, saved);
}

POOLALLOC_EXPORT int setresgid(gid_t real, gid_t effective, gid_t saved) noexcept {
  return change_identity<setresgid>("setresgid", real, effective, saved);
}

POOLALLOC_EXPORT int setgroups(size_t count, const gid_t* groups) noexcept {
  return change_identity<setgroups>("setgroups", count, groups);
}

POOLALLOC_EXPORT int initgroups(const char* user, gid_t group) {
  return change_identity<initgroups>("initgroups", user, group);
}

}  // extern "C"
