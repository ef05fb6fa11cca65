// The one door to the kernel. It bypasses libc's named wrappers, which another preloaded library
// may have replaced with ones that allocate, and which may be cancellation points.
#pragma once

#include <sys/syscall.h>

#include <cerrno>
#include <type_traits>

#include "base/confinement.hpp"

// Tests replace the kernel with the linker's --wrap=poolalloc_system_call.
extern "C" long poolalloc_system_call(long number, long a, long b, long c, long d, long e, long f);

namespace poolalloc {

template <typename T>
long system_call_argument(T value) {
  if constexpr (std::is_pointer_v<T> || std::is_null_pointer_v<T>) {
    return reinterpret_cast<long>(value);
  } else {
    return static_cast<long>(value);
  }
}

// The calls that are still made in a program that has confined itself.
constexpr bool is_essential(long number) {
  return number == SYS_mmap || number == SYS_munmap || number == SYS_mremap ||
         number == SYS_madvise || number == SYS_futex || number == SYS_getrandom ||
         number == SYS_clock_gettime;
}

long optional_system_call(long number, const long (&arguments)[6]);

// Returns the result, or the negated error number. Leaves errno alone. A call that is not essential
// needs a Permit, and without one fails with EPERM before it reaches the kernel.
template <typename... Arguments>
[[gnu::always_inline]] inline long system_call(long number, Arguments... arguments) {
  const long a[6] = {system_call_argument(arguments)...};
  if (!is_essential(number)) return optional_system_call(number, a);
  return poolalloc_system_call(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

}  // namespace poolalloc
