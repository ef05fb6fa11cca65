// How slow paths drive the reclaimer: they start and wake its thread, watch the bounds, and take a
// step now and then.
#pragma once

#include <cstddef>

#include "cache/policy.hpp"
#include "heap/usage.hpp"
#include "reclaim/background.hpp"

namespace poolalloc::reclaim {

namespace detail {
inline constinit thread_local ptrdiff_t poll_countdown = 0;
void attend(After call, size_t block_bytes);
}  // namespace detail

// Call at the end of each slow path, with no Lock held. `block_bytes` is what a large block has
// gained or lost.
inline void poll(After call, size_t block_bytes = 0) {
  // Relaxed: see background.cpp.
  if (--detail::poll_countdown < 0 || heap::moved_by_thread >= policy::kBytesPerStep ||
      thread_dozing.load(std::memory_order_relaxed) != 0) {
    detail::attend(call, block_bytes);
  }
}

// Sets the soft limit, and returns at once what no longer fits under it.
void apply_memory_limit(size_t bytes);

// The parent's huge pages may now break, so its thread must look at them.
void resume_after_fork();

// For the child. It is `interrupted` if a signal handler forked in the middle of malloc.
void reset_after_fork(bool interrupted);

}  // namespace poolalloc::reclaim
