#pragma once

#include <cstdint>

namespace poolalloc::pool {

// Larger machines share shards between CPUs.
inline constexpr uint32_t kMaxShards = 1024;

// Shards are numbered so that neighbours in the machine are neighbours in number.
struct alignas(4) ShardRange {  // so that it can be atomic
  uint16_t begin;
  uint16_t end;
};

}  // namespace poolalloc::pool
