// All that differs between glibc, from 2.28 on, and musl, from 1.2.2 on. libc_glibc.cpp and
// libc_musl.cpp each define these functions, and each is empty for the other library. What a newer
// glibc has added is found at run time, so one binary serves them all.
#pragma once

#include <atomic>
#include <climits>  // brings in the macros by which glibc names itself; musl has none
#include <cstddef>
#include <cstdint>
#include <cstdio>

#include "base/blocked_signals.hpp"

// For symbols that must exist with only one of the two.
#if defined(__GLIBC__)
#define POOLALLOC_GLIBC_ONLY(...) __VA_ARGS__
#define POOLALLOC_MUSL_ONLY(...)
#else
#define POOLALLOC_GLIBC_ONLY(...)
#define POOLALLOC_MUSL_ONLY(...) __VA_ARGS__
#endif

namespace poolalloc::os::libc {

inline constexpr bool kIsGlibc = POOLALLOC_GLIBC_ONLY(true) POOLALLOC_MUSL_ONLY(false);
inline constexpr const char* kName = kIsGlibc ? "glibc" : "musl";

// The allocation functions.

// musl returns a block, so a program that is written for it takes null for a failure.
inline constexpr bool kReallocToZeroFrees = kIsGlibc;
// For an alignment that is not a power of two.
bool aligned_alloc_accepts(size_t alignment);

// glibc's struct mallinfo and mallinfo2. musl declares neither, and glibc the second since 2.33.
template <typename Count>
struct Mallinfo {
  Count arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};
// Parameters of glibc's mallopt: M_MXFAST, M_TOP_PAD and M_MMAP_MAX.
enum : int { kMaxFast = 1, kTopPad = -2, kMmapMax = -4 };

// Threads.

// All but those that libc sends to its own threads, as for cancellation and for changes of id.
inline constexpr SignalSet kProgramSignals =
    ~(signal_bit(32) | signal_bit(kChangeIdsSignal) | (kIsGlibc ? 0 : signal_bit(34)));

namespace detail {
// glibc has it since 2.32.
[[gnu::weak, gnu::visibility("default")]] extern char lone_flag asm("__libc_single_threaded");
bool caller_sees_threads();
// Relaxed: each thread of several finds it out for itself. It is for those that come to be alone,
// and for our own, which libc tells nothing.
inline constinit std::atomic<bool> threads_seen{false};
}  // namespace detail

// True if libc knows a second thread, and from then on, also in the child of a fork.
inline bool has_threads() {
  if (&detail::lone_flag != nullptr) return detail::lone_flag == 0;
  if (detail::threads_seen.load(std::memory_order_relaxed)) return true;
  if (!detail::caller_sees_threads()) return false;
  detail::threads_seen.store(true, std::memory_order_relaxed);
  return true;
}

// Starts a thread that libc does not know, and returns its id or a negative number. The kernel
// stores the id at `id` and clears it at the end. Some KiB on each side of `thread_pointer` must be
// zeros; this writes there what the functions of this file and the string functions need.
long clone_thread(int (*body)(void*), void* argument, int flags, uintptr_t stack_end,
                  uintptr_t thread_pointer, void* id);

// Sees to it that `function` runs on the calling thread before libc unmaps that thread's memory
// under it. False if it cannot. All calls must name the same function, and one of them must come
// from a constructor. It allocates nothing.
bool call_before_thread_is_unmapped(void (*function)(void*));

// The lock on the list of streams, for fork handlers. musl keeps its own out of reach.
void lock_streams();
void unlock_streams();
void reset_streams_lock();

// Whether popen may call fork, and so wait for one that is in our handler.
bool popen_may_fork();

// The process.

// Whether the system is so recent that its seccomp filters will not kill for that call.
bool filters_know_close_range();

// Valid before libc's own constructor has run. May be null.
const char* const* environment();

// Where the dynamic loader begins, or 0 if there is none that calls malloc.
uintptr_t allocating_loader();

// Whether a library can be loaded with a second copy of libc, apart from the program.
inline constexpr bool kHasNamespaces = kIsGlibc;
// Whether a debugger can tell that copy from the first. If not, it drops its breakpoints in libc.
bool shows_namespaces();
// Makes a stream of such a copy write nowhere.
void disconnect(FILE* stream);

// An address inside libc's own file.
const void* inner_address();

// Never allocates, as strerror may for a translation. Null if there is no text to be had.
const char* describe_error(int error);

}  // namespace poolalloc::os::libc
