// The sampling heap profiler. It samples only if options.profile is set.
#pragma once

#include <cstddef>

#include "base/lock.hpp"
#include "profile/sampler.hpp"

namespace poolalloc::profile {

inline constinit thread_local Sampler thread_sampler;

// Called once, before the first allocation. Needs nothing of libc to be initialised.
void start_profiler();

// If true, the allocation must be made by allocate_sampled.
inline bool should_sample(size_t size) { return !thread_sampler.skip(size); }

// Allocates size + padding bytes and leaves the padding out of the profile. If the block is sampled
// after all, it has a note.
void* allocate_sampled(size_t size, size_t alignment, bool zeroed = false, size_t padding = 0);

// The block with this note was resized without a copy. `size` is at least Sampler::kWindow: a block
// that becomes smaller than that must be allocated anew, to take its chance like any other.
void resize_sample(void* note, size_t size);

// The block with this note is being freed.
void forget_sample(void* note);

// Writes to `path`, or to this process's own file if it is null. Returns 0, ENOTSUP if profiling is
// off, or the errno value of the failure.
int write_profile(const char* path);

// Names the cause on stderr if it fails.
void write_profile_at_exit();

void for_each_profile_lock(LockVisitor visit);

}  // namespace poolalloc::profile
