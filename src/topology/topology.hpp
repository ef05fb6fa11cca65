// Which shard serves a CPU, which node a shard is on, and whom it steals from first.
#pragma once

#include <cstdint>
#include <span>

#include "os/memory.hpp"
#include "pool/shard_range.hpp"

namespace poolalloc::topology {

inline constexpr uint32_t kMaxNodes = 63;

enum class Source : uint8_t {
  kSingleThread,  // nothing was loaded: one shard
  kKernel,        // the kernel's CPU list, as one node
  kHwloc,
  kPretended,  // HWLOC_SYNTHETIC or HWLOC_XMLFILE
};

struct Placement {
  uint32_t shard;  // below pool::kMaxShards
  uint32_t node;   // below Summary::nodes
  // Ever wider ranges around `shard`: SMT siblings, shared caches and, last, its whole node.
  std::span<const pool::ShardRange> steal_order;
};

struct Summary {
  Source source;
  const char* fallback_reason;  // why hwloc was not used, if source is kKernel
  uint32_t shards;
  uint32_t nodes;
};

// The next three read the current table. They take no lock, make no system call and may race with
// a load: tables are replaced whole and never freed.

// Accepts any CPU id, also of a CPU that appeared after the load.
Placement place(uint32_t cpu);
Summary summary();
// The node to bind that node's memory to; kNoNode if it must not be bound.
os::NodeId binding(uint32_t node);

// Replaces the single-thread table with the kernel's CPU list, and leaves any other table alone.
// Safe inside malloc and from several threads at once.
void ensure_per_cpu();

// Loads the table from hwloc, or falls back to the kernel's list. Only the first call does
// anything. It calls malloc, so it must not be called from there.
void load();

}  // namespace poolalloc::topology
