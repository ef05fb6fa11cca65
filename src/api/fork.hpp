#pragma once

#include "base/lock.hpp"

namespace poolalloc::api {

// Fork takes this before the heap's locks, so its holder may allocate.
[[gnu::visibility("hidden")]] extern Lock fork_gate;

// Set while the thread's child of vfork runs, which shares the variable.
inline constinit thread_local bool in_vfork = false;

// Set by each fork of the thread's, and cleared by whoever acts on it.
inline constinit thread_local bool has_forked = false;

// Call as early as possible, and not from inside malloc. Only the first call counts.
void register_fork_handlers();

}  // namespace poolalloc::api
