#pragma once

#include <atomic>

namespace poolalloc::api {

namespace detail {
[[gnu::visibility("hidden")]] extern std::atomic<bool> started;
void start();
}  // namespace detail

// Reads the options and sets up the heap, on the first call. That may come before any constructor
// has run, libc's included.
inline void ensure_started() {
  // Acquire: pairs with the end of start().
  if (!detail::started.load(std::memory_order_acquire)) [[unlikely]]
    detail::start();
}

// The program is about to create a thread. Not to be called from inside malloc.
void before_thread_creation();

// The program is about to confine itself. Our thread ends, so that it is neither left outside the
// confinement nor killed by it.
void before_confinement();

// The program has called _exit. It may be the child of a vfork.
void before_immediate_exit();

// Empties every cache, the quarantine included, and returns the bytes given back to the kernel.
size_t release_memory();
// The same, but cheap for a program that calls it all the time.
size_t trim_memory();

}  // namespace poolalloc::api
