#include "os/libc.hpp"

#if !defined(__GLIBC__)

#include <pthread.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <optional>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "os/kernel_release.hpp"

namespace poolalloc::os::libc {
namespace {

// musl keeps its threads in a ring. These are a thread's two links, in the struct that pthread_self
// returns. Were they to move, every program would count as threaded, which is safe.
uintptr_t* ring_links(uintptr_t thread) {
#if defined(__x86_64__)
  return pointer_to<uintptr_t>(thread) + 2;
#else
  return pointer_to<uintptr_t>(thread) + 1;
#endif
}

// musl's own clone refuses the flags of a thread. The new thread never leaves the asm statement.
long call_clone(int (*body)(void*), void* argument, long flags, uintptr_t stack_end,
                uintptr_t thread_pointer, void* id) {
#if defined(__x86_64__)
  long result = SYS_clone;
  register void* r10 asm("r10") = id;
  register uintptr_t r8 asm("r8") = thread_pointer;
  register void* r9 asm("r9") = argument;
  asm volatile(
      "syscall; test %%eax, %%eax; jnz 1f\n"
      ".cfi_remember_state; .cfi_undefined %%rip\n"
      "xor %%ebp, %%ebp; mov %%r9, %%rdi; call *%%rbx\n"
      "mov %%eax, %%edi; mov $60, %%eax; syscall\n"  // exit
      ".cfi_restore_state\n"
      "1:"
      : "+a"(result)
      : "D"(flags), "S"(stack_end), "d"(id), "r"(r10), "r"(r8), "r"(r9), "b"(body)
      : "rcx", "r11", "cc", "memory");
  return result;
#else
  register long x8 asm("x8") = SYS_clone;
  register long x0 asm("x0") = flags;
  register uintptr_t x1 asm("x1") = stack_end;
  register void* x2 asm("x2") = id;
  register uintptr_t x3 asm("x3") = thread_pointer;
  register void* x4 asm("x4") = id;
  register void* x5 asm("x5") = argument;
  register auto* x6 asm("x6") = body;
  asm volatile(
      "svc 0; cbnz x0, 1f\n"
      ".cfi_remember_state; .cfi_undefined x30\n"
      "mov x29, 0; mov x0, x5; blr x6\n"
      "mov x8, 93; svc 0\n"  // exit
      ".cfi_restore_state\n"
      "1:"
      : "+r"(x0)
      : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5), "r"(x6)
      : "memory");
  return x0;
#endif
}

// Destructors run in the order of their keys, in four rounds at most. Only the last key's is sure
// to run, even if its value is first set by another destructor in the last round.
std::optional<pthread_key_t> create_last_key(void (*destructor)(void*)) {
  pthread_key_t last = 0;
  if (pthread_key_create(&last, destructor) != 0) return {};
  // musl hands out keys in a circle. Holding no more than two leaves the others to the program.
  for (pthread_key_t next = 0; pthread_key_create(&next, destructor) == 0; last = next) {
    pthread_key_delete(std::min(last, next));
    if (next < last) break;
  }
  return last;
}

}  // namespace

bool aligned_alloc_accepts(size_t alignment) { return alignment == 0; }

// A new thread's links are null until its creator has put it into the ring.
bool detail::caller_sees_threads() {
  const uintptr_t self = pthread_self();
  const uintptr_t* links = ring_links(self);
  // Acquire: a thread that has left the ring has done all that it will do.
  return __atomic_load_n(&links[0], __ATOMIC_ACQUIRE) != self ||
         __atomic_load_n(&links[1], __ATOMIC_ACQUIRE) != self;
}

long clone_thread(int (*body)(void*), void* argument, int flags, uintptr_t stack_end,
                  uintptr_t thread_pointer, void* id) {
  const uintptr_t self = thread_pointer + (pthread_self() - address_of(__builtin_thread_pointer()));
  *pointer_to<uintptr_t>(self) = ring_links(self)[0] = ring_links(self)[1] = self;
#if defined(__x86_64__)
  // The stack protector's secret.
  pointer_to<uintptr_t>(self)[5] = pointer_to<const uintptr_t>(pthread_self())[5];
#endif
  return call_clone(body, argument, flags, stack_end, thread_pointer, id);
}

// A detached thread unmaps its own stack and thread-local data, and only then exits. The key is
// made at load, as before musl 1.2.4 a fork in the middle would leave the child's keys locked.
bool call_before_thread_is_unmapped(void (*function)(void*)) {
  static constinit std::atomic<void (*)(void*)> destructor{nullptr};
  static constinit pthread_once_t once = PTHREAD_ONCE_INIT;
  static constinit std::optional<pthread_key_t> key;
  destructor.store(function, std::memory_order_relaxed);
  pthread_once(&once, [] { key = create_last_key(destructor.load(std::memory_order_relaxed)); });
  return key.has_value() && pthread_setspecific(*key, &key) == 0;
}

void lock_streams() {}
void unlock_streams() {}
void reset_streams_lock() {}

bool popen_may_fork() { return false; }

// musl does not tell its version. libseccomp knew the call before this kernel came out.
bool filters_know_close_range() {
  utsname names{};
  system_call(SYS_uname, &names);
  return kernel_version(names.release) >= KernelVersion(5, 16);
}

const char* const* environment() { return environ; }

// It has an allocator of its own.
uintptr_t allocating_loader() { return 0; }

bool shows_namespaces() { return false; }

void disconnect(FILE* /*stream*/) {}

const void* inner_address() { return strerror(0); }

const char* describe_error(int error) { return strerror(error); }

}  // namespace poolalloc::os::libc

#endif
