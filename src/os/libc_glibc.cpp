#include "os/libc.hpp"

#if defined(__GLIBC__)

#include <gnu/libc-version.h>
#include <link.h>
#include <pthread.h>
#include <unistd.h>

#include <cstring>

#include "base/bits.hpp"

#if !__GLIBC_PREREQ(2, 28)
#error "poolalloc needs glibc 2.28 or later, as in RHEL 8, Debian 10 and Ubuntu 20.04, or musl"
#endif

#pragma GCC visibility push(default)
extern "C" {
extern void* __libc_stack_end;
// Other libraries replace `clone`, to run code of their own in the new thread.
int __clone(int (*)(void*), void* stack, int flags, void* argument, ...);
[[gnu::weak]] void _IO_list_lock();
[[gnu::weak]] void _IO_list_unlock();
[[gnu::weak]] void _IO_list_resetlock();
[[gnu::weak]] const char* error_text_since_2_32(int error) asm("strerrordesc_np");
}
#pragma GCC visibility pop

namespace poolalloc::os::libc {
namespace {

bool is_at_least(const char* version) { return strverscmp(gnu_get_libc_version(), version) >= 0; }

}  // namespace

// Before 2.38 it was another name for memalign.
[[gnu::cold]] bool aligned_alloc_accepts(size_t /*alignment*/) { return !is_at_least("2.38"); }

// Only for 2.28 to 2.31, whose layouts can no longer change. pthread_create sets the field
// `header.multiple_threads` in the creator and in the new thread.
bool detail::caller_sees_threads() {
#if defined(__x86_64__)
  constexpr size_t kField = 24;
#else
  constexpr size_t kField = 0;
#endif
  return *pointer_to<const int>(pthread_self() + kField) != 0;
}

long clone_thread(int (*body)(void*), void* argument, int flags, uintptr_t stack_end,
                  uintptr_t thread_pointer, void* id) {
#if defined(__x86_64__)
  // The ABI's pointer to itself, glibc's, and the stack protector's secret.
  auto* words = pointer_to<uintptr_t>(thread_pointer);
  words[0] = words[2] = thread_pointer;
  words[5] = static_cast<const uintptr_t*>(__builtin_thread_pointer())[5];
#endif
  return __clone(body, pointer_to(stack_end), flags, argument, id, thread_pointer, id);
}

// glibc neither unmaps nor reuses a thread's memory until the kernel has cleared the thread's id.
bool call_before_thread_is_unmapped(void (* /*function*/)(void*)) { return true; }

// It is recursive.
void lock_streams() {
  if (_IO_list_lock != nullptr) _IO_list_lock();
}

void unlock_streams() {
  if (_IO_list_unlock != nullptr) _IO_list_unlock();
}

void reset_streams_lock() {
  if (_IO_list_resetlock != nullptr) _IO_list_resetlock();
}

[[gnu::cold]] bool popen_may_fork() { return !is_at_least("2.29"); }

// From then on glibc makes the call itself.
[[gnu::cold]] bool filters_know_close_range() { return is_at_least("2.34"); }

const char* const* environment() {
  if (environ != nullptr) return environ;
  // The kernel left argc, argv and the environment at the end of the stack.
  const auto* words = static_cast<const char* const*>(__libc_stack_end);
  return words + address_of(words[0]) + 2;
}

uintptr_t allocating_loader() { return _r_debug.r_ldbase; }

[[gnu::cold]] bool shows_namespaces() { return is_at_least("2.35"); }

void disconnect(FILE* stream) { stream->_fileno = -1; }

const void* inner_address() { return gnu_get_libc_version(); }

const char* describe_error(int error) {
  return error_text_since_2_32 != nullptr ? error_text_since_2_32(error) : nullptr;
}

}  // namespace poolalloc::os::libc

#endif
