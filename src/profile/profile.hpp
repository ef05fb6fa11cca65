// The sampling heap profiler. It samples from the start if options.profile is set, and otherwise
// while `poolalloc profile` asks it to.
#pragma once

#include <cstddef>

#include "base/lock.hpp"
#include "profile/sampler.hpp"
#include "stats/record.hpp"

namespace poolalloc::profile {

inline constinit thread_local Sampler thread_sampler;

// Called once, before the first allocation. Needs nothing of libc to be initialised.
void start_profiler();

// Relaxed: an allocation around the moment of a switch may count or not.
inline bool sampling() {
  return stats::record.sampling.load(std::memory_order_relaxed) != stats::kNotSampling;
}

// If true, the allocation must be made by allocate_sampled.
inline bool should_sample(size_t size) { return sampling() && !thread_sampler.skip(size); }

// Allocates size + padding bytes and leaves the padding out of the profile. If the block is sampled
// after all, it has a note.
void* allocate_sampled(size_t size, size_t alignment, bool zeroed = false, size_t padding = 0);

// A block with pages of its own, and this note or none, was resized without a copy and is now at
// `block`. It is a sample from now on if a new block of its size would be.
void resample(void* block, void* note, size_t old_size, size_t size);
inline void resized(void* block, void* note, size_t old_size, size_t size) {
  if (note != nullptr || sampling()) resample(block, note, old_size, size);
}

// The block with this note is being freed.
void forget_sample(void* note);

// Writes to `path`, or to this process's own file if it is null. Returns 0, ENOTSUP if profiling is
// off, or the errno value of the failure.
int write_profile(const char* path);

// Replaces the peak profile, or fails silently. False if another thread is writing a profile.
bool try_write_peak_profile();

// Names the cause on stderr if it fails.
void write_profile_at_exit();

void for_each_profile_lock(LockVisitor visit);

}  // namespace poolalloc::profile
