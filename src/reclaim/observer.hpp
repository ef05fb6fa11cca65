// Tells a higher layer when the heap may have changed, so that it can publish new figures.
#pragma once

#include <cstdint>

#include "base/relaxed.hpp"

namespace poolalloc::reclaim {

enum class Moment : uint8_t {
  kChange,  // every so many slow paths, and after a release
  kEpoch,   // at the end of each; the last comes before the thread goes to sleep
};

// Set once, at start-up. It neither allocates nor calls libc.
inline constinit Relaxed<void (*)(Moment)> observer;

// Call with no Lock held, where a census may be taken.
inline void notify_observer(Moment moment) {
  if (const auto observe = observer.get()) observe(moment);
}

}  // namespace poolalloc::reclaim
