// The poolChains between the private lists and the spans: one for each shard and size class.
#pragma once

#include "cache/batch.hpp"
#include "cache/site.hpp"
#include "pool/shard.hpp"

namespace poolalloc::cache {

// How often the calling thread has changed node of late.
struct Travels {
  uint32_t epoch;
  uint32_t node;
  uint32_t moves;
};
inline constinit thread_local Travels travels{};

// The own head, other shards' tails, the own victim, other victims; or an empty batch. It looks
// beyond the node only for a thread that wanders, or while the chains hold much of the heap.
Batch get_batch(const Site& site, SizeClass size_class);

enum class Charge : uint8_t {
  kFull,
  // For small blocks in address order, which gain most from the chains: the spans' work is per
  // block, and mainly restores that order. A chain takes 8 MiB of them.
  kQuarter,
  // In full, and a chain takes no more than a mebibyte of such batches. Scrambled small blocks
  // that have left the processor's cache cost a miss each, unless the spans sort them.
  kScrambled,
  kWithLists,  // in full, but the lists were drained and their part of the budget may be used too
};

// To the own head or, for another node's blocks, to a head there. Beyond the budget, and for a
// closed tag, to the heap.
void put_batch(const Site& site, Tag tag, Batch batch, Charge kind = Charge::kFull);

// Blocks that this thread sent to the heap for lack of budget, since the reclaimer last looked.
inline constinit thread_local size_t overflowed_blocks = 0;

// Drops the victims and makes the locals victims. True if there are any. One caller at a time.
bool age_chains();

// Drops the locals too.
void drop_chains(SizeClass size_class);

// Frees the rings of empty chains, as their grace periods end.
void collect_rings();

// As charged to the budget.
size_t chain_bytes();

// For counting and checking; exact at rest.
size_t chained_blocks(SizeClass size_class);
void for_each_chained(SizeClass size_class, void (*visit)(void* context, uint32_t shard, Batch),
                      void* context);
pool::Counters chain_counters();

void reset_chains_after_fork();

}  // namespace poolalloc::cache
