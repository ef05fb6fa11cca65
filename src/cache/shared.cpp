#include "cache/shared.hpp"

#include <array>

#include "heap/arenas.hpp"
#include "os/metadata.hpp"

namespace poolalloc::cache {
namespace {

enum Role : uint8_t { kShared, kReserve };
using Pools = std::array<BatchPool, 2>;  // by Role

constinit Pools first_pools;
// Each is set before its arena is added, and so published with it.
constinit Pools* node_pools[heap::kMaxArenas] = {};
constinit Relaxed<bool> chains_closed;

Pools& pools_for(uint32_t arena) { return arena == 0 ? first_pools : *node_pools[arena]; }

// Tells a fork in a signal handler that the interrupted code may hold a pin or a grace period.
class InsidePool {
 public:
  InsidePool() {
    ++depth_;
    std::atomic_signal_fence(std::memory_order_seq_cst);
  }
  ~InsidePool() {
    std::atomic_signal_fence(std::memory_order_seq_cst);
    --depth_;
  }
  InsidePool(const InsidePool&) = delete;
  InsidePool& operator=(const InsidePool&) = delete;

  static bool now() { return depth_ != 0; }

 private:
  static inline constinit thread_local int depth_ = 0;
};

template <typename Visit>
void for_each_pool(Visit visit) {
  for (uint32_t arena = 0; arena < heap::arena_count(); ++arena) {
    for (BatchPool& pool : pools_for(arena)) visit(arena, pool);
  }
}

// Calls visit(pool, size class, sink to the spans) for each lane that may hold batches.
template <typename Visit>
void for_each_lane_in_use(Visit visit) {
  const InsidePool inside;
  for_each_pool([&](uint32_t arena, BatchPool& pool) {
    for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
      if (!pool.may_hold(c)) continue;
      visit(pool, c, [&](uint64_t word) { Batch(word).return_to_spans(heap::make_tag(arena, c)); });
    }
  });
}

bool put(Role role, const Site& site, Tag tag, Batch batch, uint32_t limit) {
  if (heap::arena_of(tag) != site.arena || limit == 0 || chains_closed.get()) return false;
  const InsidePool inside;
  return pools_for(site.arena)[role].put(site.shard, heap::class_of(tag), batch.word(), limit);
}

}  // namespace

void add_node_arenas() {
  const uint32_t nodes = topology::summary().nodes;
  // Short of memory, the remaining nodes share the first arena.
  for (uint32_t node = heap::arena_count() - 1; nodes > 1 && node < nodes; ++node) {
    const os::NodeId id = topology::binding(node);
    auto* pools = static_cast<Pools*>(os::allocate_metadata(sizeof(Pools), id));
    if (pools == nullptr) return;
    for (BatchPool& pool : *pools) pool.set_node(id);
    node_pools[node + 1] = pools;
    if (!heap::add_arena(id)) return;
  }
}

Batch pop_head(const Site& site, SizeClass size_class) {
  const InsidePool inside;
  return Batch(pools_for(site.arena)[kShared].pop_head(site.shard, size_class));
}

Batch get_batch(const Site& site, SizeClass size_class) {
  const InsidePool inside;
  return Batch(
      pools_for(site.arena)[kShared].get(site.shard, size_class, site.entry->steal_order()));
}

bool put_batch(const Site& site, Tag tag, Batch batch, uint32_t limit) {
  return put(kShared, site, tag, batch, limit);
}

Batch take_reserve(const Site& site, SizeClass size_class) {
  const InsidePool inside;
  return Batch(pools_for(site.arena)[kReserve].get(site.shard, size_class, {}));
}

bool put_reserve(const Site& site, Tag tag, Batch batch, uint32_t limit) {
  return put(kReserve, site, tag, batch, limit);
}

void set_chains_closed(bool closed) {
  if (chains_closed.get() != closed) chains_closed.set(closed);
}

bool age_chains() {
  bool any_victims = false;
  for_each_lane_in_use([&](BatchPool& pool, SizeClass size_class, auto to_spans) {
    pool.drop_victims(size_class, to_spans);
    pool.rotate(size_class);
    any_victims |= pool.may_hold(size_class);
  });
  return any_victims;
}

void drain_chains() {
  for_each_lane_in_use([](BatchPool& pool, SizeClass size_class, auto to_spans) {
    pool.drain(size_class, to_spans);
  });
}

size_t chain_bytes() {
  size_t bytes = 0;
  for_each_lane_in_use([&](BatchPool& pool, SizeClass size_class, auto) {
    bytes += pool.size(size_class) * list_capacity(size_class) * heap::kClasses[size_class].bytes;
  });
  return bytes;
}

void collect_rings() {
  const InsidePool inside;
  for_each_pool([](uint32_t, BatchPool& pool) { pool.collect_rings(); });
}

std::span<const BatchPool> pools_of(uint32_t arena) { return pools_for(arena); }

void reset_chains_after_fork() {
  // A pin that stays taken then only sends its shard's batches elsewhere.
  if (InsidePool::now()) return;
  for_each_pool([](uint32_t, BatchPool& pool) { pool.reset_after_fork(); });
}

}  // namespace poolalloc::cache
