// The memory limit of the process's control group.
#pragma once

#include <cstddef>

namespace poolalloc::os {

// The lowest limit on the process's group and its ancestors; 0 if there is none, and `unreadable`
// if no file tells. Takes no lock, does not allocate and needs little stack, so it may run inside
// malloc. `root` is put before every path, so that tests can supply a /proc and a /sys of their
// own.
size_t cgroup_memory_limit(const char* root = "", size_t unreadable = 0);

}  // namespace poolalloc::os
