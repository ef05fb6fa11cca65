// Calls of the program's that we must see, and then pass on to glibc. A static link has no next
// definition to pass them to, so these are only in the shared library.
#include <dlfcn.h>
#include <grp.h>
#include <pthread.h>
#include <sched.h>
#include <sys/types.h>
#include <threads.h>
#include <unistd.h>

#include <cstdarg>

#include "api/startup.hpp"
#include "export.hpp"
#include "next.hpp"
#include "thread/own_thread.hpp"
#include "thread/program_calls.hpp"
#include "thread/program_threads.hpp"
#include "thread/scheduling.hpp"
#include "thread/thread.hpp"
#include "topology/library_files.hpp"

// Unlike `setuid`, this name cannot be bound to another library's.
extern "C" [[gnu::alias("setuid"), gnu::visibility("hidden")]] int poolalloc_own_setuid(uid_t);

namespace {

using namespace poolalloc;
using preload::next;
using thread::Rights;

Rights changed_by(id_t real, id_t saved) {
  constexpr id_t kUnchanged = -1;
  return real == kUnchanged && saved == kUnchanged ? Rights::kEffectiveIds : Rights::kIds;
}

int create_unseen(pthread_t* thread, const pthread_attr_t* attributes, void* (*body)(void*),
                  void* argument) {
  return next<pthread_create>("pthread_create")(thread, attributes, body, argument);
}

// No call reaches the hooks of a library that was opened with dlopen.
[[gnu::constructor(101)]] void announce_hooks() {
  topology::remember_root();
  if (next<pthread_create>("pthread_create") != nullptr) thread::thread_creator.set(create_unseen);
  if (dlsym(RTLD_DEFAULT, "setuid") == poolalloc_own_setuid) thread::note_hooks();
}

template <auto& kOurs, typename... Arguments>
int change_identity(preload::Hook hook, Rights changed, Arguments... arguments) {
  const auto call = next<kOurs>(hook);
  if (thread::is_hosted()) {
    // glibc would repeat the call there, and abort if the results differ. They do once the program
    // has changed its capabilities, which are per thread.
    const thread::Pause pause;
    return call(arguments...);
  }
  const int result = call(arguments...);
  if (result == 0) thread::follow_rights(changed);
  return result;
}

int noting(void (*note_success)(), int result) {
  if (result == 0) note_success();
  return result;
}

}  // namespace

extern "C" {

POOLALLOC_EXPORT int pthread_create(pthread_t* thread, const pthread_attr_t* attributes,
                                    void* (*body)(void*), void* argument) {
  api::before_thread_creation();
  return create_unseen(thread, attributes, body, argument);
}

POOLALLOC_EXPORT int thrd_create(thrd_t* thread, thrd_start_t body, void* argument) {
  api::before_thread_creation();
  return next<thrd_create>("thrd_create")(thread, body, argument);
}

POOLALLOC_EXPORT pid_t _Fork() {
  const auto call = next<_Fork>("_Fork");
  // Before glibc 2.34. Whoever looks for this function and finds ours would otherwise use fork.
  if (call == nullptr) return fork();
  const thread::Pause pause(thread::Pause::kUnlessThreaded);
  return call();
}

POOLALLOC_EXPORT int clone(int (*body)(void*), void* stack, int flags, void* argument, ...) {
  va_list list;
  va_start(list, argument);
  void* rest[3];
  for (void*& pointer : rest) pointer = va_arg(list, void*);
  va_end(list);
  const auto call = [&] {
    return next<clone>("clone")(body, stack, flags, argument, rest[0], rest[1], rest[2]);
  };
  if ((flags & CLONE_VM) != 0) return call();
  const thread::Pause pause(thread::Pause::kUnlessThreaded);
  return call();
}

POOLALLOC_EXPORT int setuid(uid_t user) {
  return change_identity<setuid>("setuid", Rights::kIds, user);
}

POOLALLOC_EXPORT int setgid(gid_t group) {
  return change_identity<setgid>("setgid", Rights::kIds, group);
}

POOLALLOC_EXPORT int seteuid(uid_t user) {
  return change_identity<seteuid>("seteuid", Rights::kEffectiveIds, user);
}

POOLALLOC_EXPORT int setegid(gid_t group) {
  return change_identity<setegid>("setegid", Rights::kEffectiveIds, group);
}

POOLALLOC_EXPORT int setreuid(uid_t real, uid_t effective) {
  return change_identity<setreuid>("setreuid", Rights::kIds, real, effective);
}

POOLALLOC_EXPORT int setregid(gid_t real, gid_t effective) {
  return change_identity<setregid>("setregid", Rights::kIds, real, effective);
}

POOLALLOC_EXPORT int setresuid(uid_t real, uid_t effective, uid_t saved) {
  return change_identity<setresuid>("setresuid", changed_by(real, saved), real, effective, saved);
}

POOLALLOC_EXPORT int setresgid(gid_t real, gid_t effective, gid_t saved) {
  return change_identity<setresgid>("setresgid", changed_by(real, saved), real, effective, saved);
}

POOLALLOC_EXPORT int setgroups(size_t count, const gid_t* groups) {
  return change_identity<setgroups>("setgroups", Rights::kIds, count, groups);
}

POOLALLOC_EXPORT int initgroups(const char* user, gid_t group) {
  return change_identity<initgroups>("initgroups", Rights::kIds, user, group);
}

POOLALLOC_EXPORT int sched_setaffinity(pid_t thread, size_t bytes, const cpu_set_t* cpus) {
  return noting(thread::note_affinity_call,
                next<sched_setaffinity>("sched_setaffinity")(thread, bytes, cpus));
}

POOLALLOC_EXPORT int pthread_setaffinity_np(pthread_t thread, size_t bytes, const cpu_set_t* cpus) {
  return noting(thread::note_affinity_call,
                next<pthread_setaffinity_np>("pthread_setaffinity_np")(thread, bytes, cpus));
}

POOLALLOC_EXPORT int sched_setscheduler(pid_t thread, int policy, const sched_param* priority) {
  return noting(thread::note_policy_call,
                next<sched_setscheduler>("sched_setscheduler")(thread, policy, priority));
}

POOLALLOC_EXPORT int pthread_setschedparam(pthread_t thread, int policy,
                                           const sched_param* priority) {
  return noting(thread::note_policy_call,
                next<pthread_setschedparam>("pthread_setschedparam")(thread, policy, priority));
}

}  // extern "C"
