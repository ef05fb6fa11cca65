// What the system allows: the soft limit, and how much idle memory it leaves room for.
#pragma once

#include <cstddef>

namespace poolalloc::reclaim {

// The soft limit in force, or 0.
size_t memory_limit();

// From now on the cgroup is ignored. 0 means no limit.
void set_memory_limit(size_t bytes);

// Reads the kernel's figures for the process and its cgroup from a few small files. Only with
// `at_leisure` does it parse the mount table, if the cgroup is not in the usual place.
void read_kernel_figures(bool at_leisure);

// By the system's settings, as of such a reading.
bool huge_pages_allowed();

// Whether the heap has grown so much that those figures are stale, or there are none.
bool needs_reading();

struct Allowance {
  size_t idle_bytes;  // SIZE_MAX without a limit
  bool is_short;      // the program's own blocks, or other processes, have taken the headroom
};
Allowance allowance_under_limit();

void reset_limit_after_fork();

}  // namespace poolalloc::reclaim
