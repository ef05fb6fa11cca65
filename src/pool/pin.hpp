// Exclusive use of something, for whoever gets there first.
#pragma once

#include <atomic>

#include "pool/platform.hpp"

namespace poolalloc::pool {

// There is no way to wait for a pin, because its holder may be descheduled.
template <typename Platform = NativePlatform>
class Pin {
 public:
  // Acquire and release hand the guarded fields from one holder to the next.
  bool try_take() { return !taken_.exchange(true, std::memory_order_acquire); }
  void release() { taken_.store(false, std::memory_order_release); }

 private:
  typename Platform::template Atomic<bool> taken_{false};
};

}  // namespace poolalloc::pool
