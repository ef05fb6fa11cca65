// How slow paths drive the reclaimer: they start and wake its thread, watch the limit, and run the
// epochs themselves while there is no thread.
#pragma once

#include <cstddef>

#include "heap/usage.hpp"
#include "reclaim/background.hpp"

namespace poolalloc::reclaim {

namespace detail {
inline constinit thread_local ptrdiff_t poll_countdown = 0;
void attend(After call);
}  // namespace detail

// Call at the end of each slow path, with no Lock held.
inline void poll(After call) {
  // Relaxed: see run_epochs.
  if (--detail::poll_countdown < 0 || heap::moved_by_thread >= kMiB ||
      thread_dozing.load(std::memory_order_relaxed) != 0) {
    detail::attend(call);
  }
}

void reset_after_fork();

}  // namespace poolalloc::reclaim
