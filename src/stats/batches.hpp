// Finds every cached batch, for counting and checking. Exact while no other thread allocates.
#pragma once

#include "cache/private_cache.hpp"
#include "cache/shared.hpp"

namespace poolalloc::stats {

// Calls visit(node, batch) for the private lists and the batches in chains. Blocks that one node
// has lent to another count for the borrower.
template <typename Visit>
void for_each_batch(cache::SizeClass size_class, Visit visit) {
  for (cache::PrivateCache* owner = cache::first_cache(); owner != nullptr; owner = owner->next) {
    for (uint32_t node = 0; node < std::min(owner->nodes, cache::node_count()); ++node) {
      const cache::Tag tag = heap::make_tag(node, size_class);
      visit(node, cache::Batch(owner->list(tag).get()));
      if (size_class < heap::kSmallEnd)
        visit(node, cache::Batch(owner->list(tag + heap::kClosed).get()));
    }
  }
  cache::for_each_chained(
      size_class,
      [](void* context, uint32_t shard, cache::Batch batch) {
        (*static_cast<Visit*>(context))(cache::node_of_shard(shard), batch);
      },
      &visit);
}

}  // namespace poolalloc::stats
