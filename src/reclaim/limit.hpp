// Bounds on idle memory that do not wait for epochs.
#pragma once

#include <cstddef>

namespace poolalloc::reclaim {

// The soft limit in force, or 0.
size_t memory_limit();

// From now on the cgroup's limit is ignored. 0 means none.
void set_memory_limit(size_t bytes);

// Takes the cgroup's limit unless one was set, and the system's setting for huge pages. It reads
// files, but only once the heap has doubled or some epochs have passed: a container can be resized.
void follow_system();

// Sets the caches' budget, and releases idle memory if the heap grows beside it, is near the limit,
// or holds much of it with no thread to return it.
void enforce_bounds();

}  // namespace poolalloc::reclaim
