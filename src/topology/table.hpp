// The immutable table behind place(), summary() and binding().
#pragma once

#include <cstdint>
#include <span>

#include "topology/machine.hpp"
#include "topology/topology.hpp"

namespace poolalloc::topology {

// Deeper machines lose their widest ranges below the node.
inline constexpr uint32_t kMaxStealRanges = 7;

// A bigger cache counts as several, so that no more CPUs than this share a lock.
inline constexpr uint32_t kMaxDomainShards = 16;

struct ShardEntry {
  [[nodiscard]] std::span<const pool::ShardRange> steal_order() const {
    return {ranges, range_count};
  }

  uint8_t node;
  uint8_t range_count;
  uint8_t shared_depth;  // with the previous shard
  pool::ShardRange ranges[kMaxStealRanges];
  uint16_t domain = 0;  // the first shard of those that share its last-level cache
};

struct CpuEntry {
  uint16_t shard;
  bool usable;  // otherwise the CPU only borrows the shard, should the process ever run there
};

struct NodeEntry {
  pool::ShardRange shards;
  int16_t id;     // the kernel's number; os::kNoNode if unknown, or if several nodes were merged
  bool bindable;  // it has memory that the process may use
};

struct Origin {
  Source source;
  const char* fallback_reason;
  const char* unbound_reason;  // why no node's memory may be bound, or null
};

struct Table {
  Origin origin;
  std::span<const CpuEntry> cpus;  // indexed by id
  std::span<const ShardEntry> shards;
  std::span<const NodeEntry> nodes;

  [[nodiscard]] uint32_t shard_of(uint32_t cpu) const {
    return cpu < cpus.size() ? cpus[cpu].shard : cpu % shards.size();
  }

  [[nodiscard]] Placement place(uint32_t cpu) const {
    const uint32_t shard = shard_of(cpu);
    return {shard, shards[shard].node, shards[shard].steal_order()};
  }

  [[nodiscard]] os::NodeId binding(uint32_t node) const {
    const bool bind = origin.unbound_reason == nullptr && nodes.size() > 1 && node < nodes.size() &&
                      nodes[node].bindable;
    return bind ? nodes[node].id : os::kNoNode;
  }
};

// Returns null if no CPU is usable or there is no memory. Takes no lock and does not call malloc.
Table* build_table(std::span<const Cpu> cpus, Origin origin);
// Only for a table that was never published.
void destroy_table(Table* table);

// The kernel's CPU list as one node, or null.
Table* build_kernel_table(const char* fallback_reason);

const Table& current_table();
void publish(const Table& table);

}  // namespace poolalloc::topology
