// System calls that concern our thread or what we may call, by their names in libc and through
// syscall(). Each is passed on unchanged.
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdarg>

#include "api/startup.hpp"
#include "base/system_call.hpp"
#include "export.hpp"
#include "next.hpp"
#include "os/process.hpp"
#include "thread/program_calls.hpp"
#include "thread/thread.hpp"

namespace {

using namespace poolalloc;
using preload::next;
using Arguments = std::array<long, 6>;

// Newer than some headers.
constexpr long kClone3 = 435;
constexpr long kLandlockRestrictSelf = 446;

// The kernel takes a filter or a Landlock ruleset only from root or after no_new_privs is set.
// Programs probe for support with calls that must fail, such as with no filter.
bool confines(long number, const Arguments& arguments) {
  const auto first = static_cast<int>(arguments[0]);
  const auto second = static_cast<int>(arguments[1]);
  const bool has_filter = arguments[2] != 0;
  if (number == SYS_prctl) {
    if (first == PR_SET_NO_NEW_PRIVS) return second == 1;
    return first == PR_SET_SECCOMP && (second == SECCOMP_MODE_STRICT || has_filter);
  }
  if (number == SYS_seccomp) {
    return first == SECCOMP_SET_MODE_STRICT ? second == 0
                                            : first == SECCOMP_SET_MODE_FILTER && has_filter;
  }
  return number == kLandlockRestrictSelf && first >= 0;
}

// As syscall() would, for a static link.
long call_kernel(long number, const Arguments& arguments) {
  const auto [a, b, c, d, e, f] = arguments;
  const long result = poolalloc_system_call(number, a, b, c, d, e, f);
  if (result >= 0 || result < -4095) return result;
  errno = static_cast<int>(-result);
  return -1;
}

// Refers to a callable without owning it.
class Call {
 public:
  template <typename Callable>
  explicit Call(const Callable& callable)
      : callable_(&callable),
        invoke_([](const void* it) -> long { return (*static_cast<const Callable*>(it))(); }) {}
  long operator()() const { return invoke_(callable_); }

 private:
  const void* callable_;
  long (*invoke_)(const void*);
};

// The kernel lets only a single-threaded process enter some namespaces.
long enter_namespace(Call call) {
  const thread::Pause pause;
  long result = call();
  // The kernel frees a thread's id a moment before it takes the thread out of the process.
  for (int tries = 0; pause.stopped_thread() && result != 0 && errno == EINVAL && tries < 3;
       ++tries) {
    os::sleep_for(os::kMillisecond);
    result = call();
  }
  return result;
}

long change_rights(thread::Rights changed, Call call) {
  const long result = call();
  if (result == 0) thread::follow_rights(changed);
  return result;
}

long intercept(long number, const Arguments& arguments, Call call) {
  switch (number) {
    case SYS_unshare:
    case SYS_setns:
      return enter_namespace(call);
    case SYS_capset:
      return change_rights(thread::Rights::kCapabilities, call);
    case SYS_setuid:
    case SYS_setgid:
    case SYS_setreuid:
    case SYS_setregid:
    case SYS_setresuid:
    case SYS_setresgid:
      return change_rights(thread::Rights::kIds, call);
    case SYS_tkill:
      thread::before_signal(static_cast<pid_t>(arguments[0]), static_cast<int>(arguments[1]));
      break;
    case SYS_tgkill:
    case SYS_rt_tgsigqueueinfo:
      thread::before_signal(static_cast<pid_t>(arguments[1]), static_cast<int>(arguments[2]));
      break;
    case SYS_clone:
      if ((arguments[0] & CLONE_VM) != 0) break;
      [[fallthrough]];
#ifdef SYS_fork
    case SYS_fork:
#endif
    case kClone3: {
      const thread::Pause pause(thread::Pause::kUnlessThreaded);
      return call();
    }
    case SYS_exit: {
      // glibc will never count the main thread out, and so never end the process and our thread.
      if (!thread::running() || call_kernel(SYS_gettid, {}) != call_kernel(SYS_getpid, {})) break;
      const thread::Pause for_good;
      return call();
    }
    default:
      if (confines(number, arguments)) api::before_confinement();
  }
  return call();
}

// For a function that does no more than the system call of its name.
template <auto& kOurs, typename... Types>
int wrap(preload::Hook hook, long number, Types... values) {
  const Arguments arguments = {system_call_argument(values)...};
  const auto call = [&, function = next<kOurs>(hook)] {
    return function != nullptr ? function(values...) : call_kernel(number, arguments);
  };
  return static_cast<int>(intercept(number, arguments, Call(call)));
}

}  // namespace

// Weak, because a program that links libpoolalloc.a may bring some of these itself.
extern "C" {

[[gnu::weak]] POOLALLOC_EXPORT int unshare(int flags) {
  return wrap<unshare>("unshare", SYS_unshare, flags);
}

[[gnu::weak]] POOLALLOC_EXPORT int setns(int descriptor, int type) {
  return wrap<setns>("setns", SYS_setns, descriptor, type);
}

[[gnu::weak]] POOLALLOC_EXPORT int capset(void* header, const void* sets) {
  return wrap<capset>("capset", SYS_capset, header, sets);
}

[[gnu::weak]] POOLALLOC_EXPORT int tgkill(pid_t process, pid_t target, int signal) {
  return wrap<tgkill>("tgkill", SYS_tgkill, process, target, signal);
}

[[gnu::weak]] POOLALLOC_EXPORT int prctl(int option, ...) {
  va_list list;
  va_start(list, option);
  long rest[4];
  for (long& argument : rest) argument = va_arg(list, long);
  va_end(list);
  return wrap<prctl>("prctl", SYS_prctl, option, rest[0], rest[1], rest[2], rest[3]);
}

[[gnu::weak]] POOLALLOC_EXPORT long syscall(long number, ...) {
  va_list list;
  va_start(list, number);
  Arguments arguments;
  for (long& argument : arguments) argument = va_arg(list, long);
  va_end(list);
  const auto call = [&, function = next<syscall>("syscall")] {
    const auto [a, b, c, d, e, f] = arguments;
    return function != nullptr ? function(number, a, b, c, d, e, f)
                               : call_kernel(number, arguments);
  };
  return intercept(number, arguments, Call(call));
}

}  // extern "C"
