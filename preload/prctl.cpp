// A program announces a seccomp filter or a Landlock ruleset by setting no_new_privs, without which
// the kernel accepts them only from root.
#include <linux/seccomp.h>
#include <sys/prctl.h>

#include <cerrno>
#include <cstdarg>

#include "api/startup.hpp"
#include "base/system_call.hpp"
#include "export.hpp"
#include "next.hpp"

namespace {

// Programs probe for support with calls that must fail, such as with no filter.
bool confines(int option, unsigned long first, unsigned long second) {
  const auto mode = static_cast<unsigned>(first);
  if (option == PR_SET_NO_NEW_PRIVS) return mode == 1;
  return option == PR_SET_SECCOMP &&
         (mode == SECCOMP_MODE_STRICT || (mode == SECCOMP_MODE_FILTER && second != 0));
}

}  // namespace

extern "C" POOLALLOC_EXPORT int prctl(int option, ...) noexcept {
  using namespace poolalloc;
  va_list list;
  va_start(list, option);
  unsigned long arguments[4];
  for (unsigned long& argument : arguments) argument = va_arg(list, unsigned long);
  va_end(list);
  const auto [a, b, c, d] = arguments;

  if (confines(option, a, b)) api::before_confinement();
  if (const auto call = preload::next<prctl>("prctl")) return call(option, a, b, c, d);
  const Permit permit(Permit::kDemanded);
  const long result = system_call(SYS_prctl, option, a, b, c, d);
  if (result < 0) errno = static_cast<int>(-result);
  return result < 0 ? -1 : static_cast<int>(result);
}
