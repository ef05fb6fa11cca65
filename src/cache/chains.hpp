// The poolChains between the private lists and the spans: one for each shard and size class.
#pragma once

#include "cache/batch.hpp"
#include "cache/location.hpp"
#include "pool/shard.hpp"

namespace poolalloc::cache {

// The own head, other shards' tails, the own victim, other victims; or an empty batch. It looks
// beyond the node only for a thread that wanders, or while the chains hold much of the heap.
Batch get_batch(const Location& location, SizeClass size_class);

enum class Charge : uint8_t {
  kFull,
  kOrdered,    // a share of its size; see policy.hpp
  kScrambled,  // in full, and a chain keeps only a few such blocks
  kVictim,     // a whole list that has lain for an epoch, and had its own part of the budget
};

// To the own head or, for another node's blocks, to a head there. Beyond the budget, and for a
// closed tag, to the heap.
void put_batch(const Location& location, Tag tag, Batch batch, Charge kind = Charge::kFull);

// Sends a few victims to the heap. Returns the work that it took, or 0 if there was none.
size_t drop_victims(SizeClass size_class);

// Makes the locals victims. True if there may be any. One caller at a time.
bool rotate_chains(SizeClass size_class);

// Drops all, however long it takes.
void drop_chains(SizeClass size_class);

// Frees the rings of a shard's empty chains, as their grace periods end: `all`, or the big ones.
// False past the last shard.
bool collect_rings(uint32_t shard, bool all);

// As charged to the budget.
size_t chain_bytes();

// For counting and checking; exact at rest.
void for_each_chained(SizeClass size_class, void (*visit)(void* context, uint32_t shard, Batch),
                      void* context);
pool::Counters chain_counters();

void reset_chains_after_fork();

}  // namespace poolalloc::cache
