// Finds every cached batch, for counting and checking. Exact while no other thread allocates.
#pragma once

#include "cache/chains.hpp"
#include "cache/private_cache.hpp"

namespace poolalloc::stats {

// Calls visit(node, size class, batch) for the private lists and the batches in chains. Blocks that
// one node has lent to another count for the borrower.
template <typename Visit>
void for_each_batch(Visit visit) {
  for (cache::PrivateCache* owner = cache::first_cache(); owner != nullptr; owner = owner->next) {
    if (owner->gate().load(std::memory_order_relaxed) == cache::PrivateCache::kEmpty) continue;
    owner->for_each_list([&](cache::Tag tag) {
      visit(heap::node_of(tag), heap::class_of(tag), cache::Batch(owner->list(tag).get()));
    });
  }
  for (heap::SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    auto chained = [&](uint32_t shard, cache::Batch batch) {
      visit(cache::node_of_shard(shard), c, batch);
    };
    cache::for_each_chained(
        c,
        [](void* context, uint32_t shard, cache::Batch batch) {
          (*static_cast<decltype(chained)*>(context))(shard, batch);
        },
        &chained);
  }
}

}  // namespace poolalloc::stats
