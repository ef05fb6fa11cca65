#include "cache/shared.hpp"

#include "heap/arena.hpp"
#include "os/metadata.hpp"

namespace poolalloc::cache {
namespace {

constinit BatchPool first_pool;
// Each is set before its arena is added, and so published with it.
constinit BatchPool* node_pools[heap::kMaxArenas] = {};
constinit Relaxed<bool> chains_closed;

BatchPool& pool_for(uint32_t arena) { return arena == 0 ? first_pool : *node_pools[arena]; }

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

// Calls visit(pool, size class, sink to the spans) for each lane that may hold batches.
template <typename Visit>
void for_each_lane_in_use(Visit visit) {
  const InsidePool inside;
  for (uint32_t arena = 0; arena < heap::arena_count(); ++arena) {
    BatchPool& pool = pool_for(arena);
    for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
      if (!pool.may_hold(c)) continue;
      visit(pool, c, [&](uint64_t word) { Batch(word).return_to_spans(heap::make_tag(arena, c)); });
    }
  }
}

}  // namespace

Site site_of(uint32_t cpu) {
  const topology::Placement place = topology::place(cpu);
  const uint32_t arena = place.node + 1 < heap::arena_count() ? place.node + 1 : 0;
  return {arena, place.shard, place.steal_order};
}

void add_node_arenas() {
  const uint32_t nodes = topology::summary().nodes;
  // Short of memory, the remaining nodes share the first arena.
  for (uint32_t node = heap::arena_count() - 1; nodes > 1 && node < nodes; ++node) {
    const os::NodeId id = topology::binding(node);
    auto* pool = static_cast<BatchPool*>(os::allocate_metadata(sizeof(BatchPool), id));
    if (pool == nullptr) return;
    pool->set_node(id);
    node_pools[node + 1] = pool;
    if (!heap::add_arena(id)) return;
  }
}

Batch get_batch(const Site& site, SizeClass size_class) {
  const InsidePool inside;
  return Batch(pool_for(site.arena).get(site.shard, size_class, site.steal_order));
}

void put_batch(const Site& site, Tag tag, Batch batch, uint32_t limit) {
  if (heap::arena_of(tag) == site.arena && limit != 0 && !chains_closed.get()) {
    const InsidePool inside;
    if (pool_for(site.arena).put(site.shard, heap::class_of(tag), batch.word(), limit)) return;
  }
  batch.return_to_spans(tag);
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
  for (uint32_t arena = 0; arena < heap::arena_count(); ++arena) pool_for(arena).collect_rings();
}

const BatchPool& pool_of(uint32_t arena) { return pool_for(arena); }

void reset_chains_after_fork() {
  // A pin that stays taken then only sends its shard's batches elsewhere.
  if (InsidePool::now()) return;
  for (uint32_t arena = 0; arena < heap::arena_count(); ++arena) pool_for(arena).reset_after_fork();
}

}  // namespace poolalloc::cache
