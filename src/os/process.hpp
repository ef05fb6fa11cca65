// Facts about the running process, time and waiting. Nothing here changes errno.
#pragma once

#include <atomic>
#include <cstdint>

#include "base/confinement.hpp"

// Weak, because glibc has it only since 2.32.
extern "C" [[gnu::weak, gnu::visibility("default")]] char __libc_single_threaded;

namespace poolalloc::os {

using poolalloc::confined;

// True only if no second thread exists, ours included. It stays false once there has been one.
inline bool single_threaded() {
  return &__libc_single_threaded != nullptr && __libc_single_threaded != 0;
}

// The CPU that the caller was on a moment ago, without rseq; 0 if that is unknown.
uint32_t ask_cpu();

uint64_t random_bits();

// Page faults of the whole process so far.
uint64_t minor_faults();

using Nanoseconds = uint64_t;
inline constexpr Nanoseconds kMillisecond = 1'000'000;
inline constexpr Nanoseconds kForever = 0;

Nanoseconds monotonic_time();

// Sleeps while `word` holds `expected`. May return early.
void wait(const std::atomic<uint32_t>& word, uint32_t expected, Nanoseconds timeout);
void wake_all(const std::atomic<uint32_t>& word);

}  // namespace poolalloc::os
