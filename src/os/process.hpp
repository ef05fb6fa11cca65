// Facts about the running process, time and waiting. Nothing here changes errno.
#pragma once

#include <atomic>
#include <cstdint>
#include <ctime>

#include "base/confinement.hpp"
#include "os/libc.hpp"

namespace poolalloc::os {

using poolalloc::confined;

namespace detail {
// Relaxed: it matters only while there is one thread, which is then the one that sets it.
[[gnu::visibility("hidden")]] extern std::atomic<bool> has_had_bare_thread;
}  // namespace detail

// Whether this process or one that it was forked from has ever created a thread through libc.
inline bool libc_has_threads() { return libc::has_threads(); }

// True only if no second thread exists, ours included. It stays false once there has been one.
inline bool single_threaded() {
  return !libc_has_threads() && !detail::has_had_bare_thread.load(std::memory_order_relaxed);
}

// The CPU that the caller was on a moment ago, without rseq; 0 if that is unknown.
uint32_t ask_cpu();

// Whether the caller has a seccomp filter, or may have. Some kill for calls that are rarely made.
bool may_be_filtered();

uint64_t random_bits();

using Nanoseconds = uint64_t;
inline constexpr Nanoseconds kMillisecond = 1'000'000;
inline constexpr Nanoseconds kSecond = 1000 * kMillisecond;
inline constexpr Nanoseconds kForever = 0;

inline timespec to_timespec(Nanoseconds time) {
  return {static_cast<time_t>(time / kSecond), static_cast<long>(time % kSecond)};
}

Nanoseconds monotonic_time();

// Sleeps while `word` holds `expected`. May return early.
void wait(const std::atomic<uint32_t>& word, uint32_t expected, Nanoseconds timeout);
void wake_all(const std::atomic<uint32_t>& word);

// May return early.
void sleep_for(Nanoseconds time);

}  // namespace poolalloc::os
