// What the pool needs from the machine. The model checker passes a platform of its own, and so
// runs the very code that ships.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "os/metadata.hpp"
#include "pool/shard_range.hpp"

namespace poolalloc::pool {

struct NativePlatform {
  template <typename T>
  using Atomic = std::atomic<T>;
  // A field that threads share but never touch at the same time.
  template <typename T>
  using Plain = T;

  static constexpr uint32_t kShards = kMaxShards;
  static constexpr uint32_t kFirstRing = 8;  // slots
  static constexpr uint32_t kLargestRing = uint32_t{1} << 20;

  static void* allocate(size_t bytes) { return os::allocate_metadata(bytes); }
  static void deallocate(void* memory, size_t bytes) { os::free_metadata(memory, bytes); }
};

}  // namespace poolalloc::pool
