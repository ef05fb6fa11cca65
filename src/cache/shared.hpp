// The poolChains between the private lists and the spans. Each arena has two sharded pools: the
// shared chains and the reserves.
#pragma once

#include "cache/batch.hpp"
#include "heap/arenas.hpp"
#include "pool/sharded_pool.hpp"
#include "topology/table.hpp"

namespace poolalloc::cache {

using BatchPool = pool::ShardedPool<uint64_t, heap::kClassEnd>;

// Where a CPU's batches come from and go to.
struct Site {
  uint32_t arena;
  uint32_t shard;
  // Not its steal order: copying a span would have to wait for every pending store.
  const topology::ShardEntry* entry;
};

inline Site site_of(uint32_t cpu) {
  const topology::Table& table = topology::current_table();
  const uint32_t shard = table.shard_of(cpu);
  const topology::ShardEntry& entry = table.shards[shard];
  const uint32_t arena = entry.node + 1;
  return {arena < heap::arena_count() ? arena : 0, shard, &entry};
}

// Gives each node an arena, if the topology has several. One caller at a time.
void add_node_arenas();

// The own head alone; or an empty batch.
Batch pop_head(const Site& site, SizeClass size_class);

// The own head, other shards' tails, the own victim, other victims; or an empty batch.
Batch get_batch(const Site& site, SizeClass size_class);

// To the own head. False for a batch from another node, or one beyond `limit`.
bool put_batch(const Site& site, Tag tag, Batch batch, uint32_t limit);

// A shard's reserve extends its private list by whole batches. It ages as a chain does, but no
// thief looks at it.
Batch take_reserve(const Site& site, SizeClass size_class);
bool put_reserve(const Site& site, Tag tag, Batch batch, uint32_t limit);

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
std::span<const BatchPool> pools_of(uint32_t arena);

void reset_chains_after_fork();

}  // namespace poolalloc::cache
