// The library's side of `poolalloc stats`, `top` and `profile`. stats/record.hpp has the protocol.
#pragma once

#include <cstddef>

#include "cache/fast_path.hpp"
#include "profile/profile.hpp"

namespace poolalloc::api {

// What the gate, cache::fast_path.size_end, can be. Smaller requests pass it.
inline constexpr size_t kShutGate = 0;      // for checking, or until a request is served
inline constexpr size_t kCountingGate = 1;  // for sampling
inline constexpr size_t kOpenGate = heap::kMaxSmallBytes + 1;

namespace detail {

void attend_to_shut_gate(size_t size);

}  // namespace detail

// Call once, at start-up.
void start_inspection();

// While sampling, an allocation that is certainly no sample may still `take` a cached block. Its
// bytes count only if it gets one, as the general path counts all that come to it.
template <typename Take>
[[gnu::always_inline]] inline bool take_counted(size_t size, Take take) {
  if (cache::held_fast_path().size_end != kCountingGate || !profile::thread_sampler.skip(size))
      [[unlikely]] {
    return false;
  }
  // Counting after `take` would keep two more registers, and cost malloc a stack frame.
  if (take()) [[likely]]
    return true;
  profile::thread_sampler.unskip(size);
  return false;
}

// The same, for code that has not yet looked at the gate.
template <typename Take>
[[gnu::always_inline]] inline bool take_past_gate(size_t size, Take take) {
  return cache::fast_path.size_end == kOpenGate ? take() : take_counted(size, take);
}

// Call at the start of the general path, with no Lock held.
inline void serve_requests(size_t size) {
  if (cache::fast_path.size_end != kOpenGate) [[unlikely]]
    detail::attend_to_shut_gate(size);
}

void reset_inspection_after_fork();

}  // namespace poolalloc::api
