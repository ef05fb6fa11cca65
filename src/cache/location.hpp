// Where a CPU's batches and pages come from.
#pragma once

#include "heap/domain.hpp"
#include "topology/table.hpp"

namespace poolalloc::cache {

struct Location {
  uint32_t node;  // as the heap numbers them
  uint32_t shard;
  // Not its steal order: copying a span would have to wait for every pending store.
  const topology::ShardEntry* entry;
};

namespace detail {
// The heap's number for each node of the topology. All are 0 until it is adopted.
inline constinit std::atomic<uint8_t> heap_nodes[topology::kMaxNodes] = {};
}  // namespace detail

inline Location location_of(uint32_t cpu) {
  const topology::Table& table = topology::current_table();
  const uint32_t shard = table.shard_of(cpu);
  const topology::ShardEntry& entry = table.shards[shard];
  // Acquire: the node's first domain was made before it got its number.
  return {detail::heap_nodes[entry.node].load(std::memory_order_acquire), shard, &entry};
}

inline uint32_t node_of_shard(uint32_t shard) {
  const topology::Table& table = topology::current_table();
  return detail::heap_nodes[table.shards[shard % table.shards.size()].node].load();
}

// Where the calling thread was a moment ago, also without rseq.
uint32_t current_cpu();

// Its own domain, once the heap is big enough to afford it. Until then, its node's first. One that
// is frozen is replaced.
heap::Domain& domain_of(const Location& location);

pool::ShardRange shards_of(uint32_t node);
uint32_t node_count();

// Gives each node of the topology a domain. The caller's node takes over the one that there is, so
// what was allocated before the first thread is reused like the rest. Call it once.
void adopt_nodes();

}  // namespace poolalloc::cache
