#include "os/libc.hpp"

#if defined(__GLIBC__)

#include <unistd.h>

#include "base/bits.hpp"

#if !__GLIBC_PREREQ(2, 28)
#error "poolalloc needs glibc 2.28 or later, as in RHEL 8, Debian 10 and Ubuntu 20.04, or musl"
#endif

#pragma GCC visibility push(default)
extern "C" {
extern void* __libc_stack_end;
}
#pragma GCC visibility pop

namespace poolalloc::os::libc {

const char* const* environment() {
  if (environ != nullptr) return environ;
  // The kernel left argc, argv and the environment at the end of the stack.
  const auto* words = static_cast<const char* const*>(__libc_stack_end);
  return words + address_of(words[0]) + 2;
}

// glibc neither unmaps nor reuses a thread's memory until the kernel has cleared the thread's id.
bool call_before_thread_is_unmapped(void (* /*function*/)(void*)) { return true; }

}  // namespace poolalloc::os::libc

#endif
