// The library's side of `poolalloc stats`, `top` and `profile`. stats/record.hpp has the protocol.
#pragma once

#include <atomic>
#include <cstddef>

#include "base/options.hpp"
#include "cache/fast_path.hpp"
#include "profile/profile.hpp"
#include "stats/record.hpp"

namespace poolalloc::api {

namespace detail {

// Requests below this take the fast path while it is open.
inline constexpr size_t kOpenGate = heap::kMaxSmallBytes + 1;

// Relaxed: the command repeats a request until it is served.
inline bool has_request() {
  return (stats::record.count_request.load(std::memory_order_relaxed) |
          stats::record.sampling_request.load(std::memory_order_relaxed)) != 0;
}

void attend_to_shut_gate(size_t size);

}  // namespace detail

// Call once, at start-up.
void start_inspection();

// For an allocation that found the fast path shut. If true it has been counted, and may be served
// from the private lists all the same. Otherwise it must take the general path.
inline bool passes_shut_gate(size_t size) {
  return !options.check && profile::sampling() && !detail::has_request() &&
         profile::thread_sampler.skip(size);
}

// Call at the start of the general path, with no Lock held.
inline void serve_requests(size_t size) {
  if (cache::fast_path.size_end != detail::kOpenGate) [[unlikely]]
    detail::attend_to_shut_gate(size);
}

void reset_inspection_after_fork();

}  // namespace poolalloc::api
