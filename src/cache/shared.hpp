// The poolChains between the private lists and the spans: one sharded pool for each arena.
#pragma once

#include "cache/batch.hpp"
#include "pool/sharded_pool.hpp"
#include "topology/topology.hpp"

namespace poolalloc::cache {

using BatchPool = pool::ShardedPool<uint64_t, heap::kClassEnd>;

// Where a CPU's batches come from and go to.
struct Site {
  uint32_t arena;
  uint32_t shard;
  std::span<const pool::ShardRange> steal_order;
};

Site site_of(uint32_t cpu);

// Gives each node an arena, if the topology has several. One caller at a time.
void add_node_arenas();

// The own head, other shards' tails, the own victim, other victims; or an empty batch.
Batch get_batch(const Site& site, SizeClass size_class);

// To the own head. A batch from another node, or one beyond `limit`, goes to its spans.
void put_batch(const Site& site, Tag tag, Batch batch, uint32_t limit);

// While set, the chains take nothing.
void set_chains_closed(bool closed);

// Drops the victims and makes the locals victims. True if there are any. One caller at a time.
bool age_chains();

void drain_chains();

// Counting every batch as full.
size_t chain_bytes();

// Frees the rings of empty chains, as their grace periods end.
void collect_rings();

// For reading.
const BatchPool& pool_of(uint32_t arena);

void reset_chains_after_fork();

}  // namespace poolalloc::cache
