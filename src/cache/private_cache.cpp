#include "cache/private_cache.hpp"

#include <utility>

#include "cache/budget.hpp"
#include "cache/chains.hpp"
#include "cache/thread_cache.hpp"
#include "os/fence.hpp"
#include "os/metadata.hpp"

namespace poolalloc::cache {
namespace {

// Release and acquire hand over each cache's header.
constinit std::atomic<PrivateCache*> all_caches{nullptr};

bool fence_once(std::optional<bool>& result, bool (*fence)()) {
  if (!result) result = fence();
  return *result;
}

}  // namespace

// Acquire: pairs with the end of `take`.
bool PrivateCache::open(int32_t value) {
  int32_t seen = gate().load(std::memory_order_acquire);
  if (seen == value) return true;
  if (seen == kBeingTaken || !gate().compare_exchange_strong(seen, value)) return seen == value;
  if (seen == kEmpty) budget.count_caches(1);
  if (seen == kAsked) hand_in(Classes().set());
  if (seen < kOpenToThread) scrambled_handoffs.set(0);
  return true;
}

bool PrivateCache::exchange(Tag tag, Batch& batch) {
  POOLALLOC_ASSERT(heap::class_of(tag) != 0 && batch.room() <= batch.capacity());
  if (heap::node_of(tag) >= nodes) return false;
  const size_t capacity = batch.capacity();
  if (per_cpu) {
    uint64_t word = batch.word();
    if (!os::rseq::exchange(fast_path.area, lists(), tag, word)) return false;
    batch = Batch(word);
  } else if (!change_list(*this, tag, [&](Batch& list) { return std::swap(list, batch), true; })) {
    return false;
  }
  if (batch.capacity() != capacity) regrant(tag, batch.capacity(), capacity);
  return true;
}

void PrivateCache::hand_in(const Classes& classes) {
  for_each_list([&](Tag tag) {
    Batch batch;
    if (classes[heap::class_of(tag)] && exchange(tag, batch) && !batch.empty()) {
      put_batch(location_of(cpu.get()), tag, batch, Charge::kVictim);
    }
  });
}

bool PrivateCache::ask() {
  // A lone thread may move its cache to another CPU meanwhile.
  for (int32_t seen = gate().load(std::memory_order_relaxed); seen >= kOpenToThread;) {
    if (gate().compare_exchange_weak(seen, kAsked)) return true;
  }
  return false;
}

size_t PrivateCache::take(Fences& fences) {
  int32_t seen = gate().load(std::memory_order_relaxed);
  if (seen != kAsked) return 0;
  const bool nobody_else = !owned.load(std::memory_order_acquire) || this == thread_cache;
  const bool fenced = per_cpu ? fence_once(fences.cpus, os::fence_cpus)
                              : nobody_else || fence_once(fences.threads, os::fence_threads);
  if (!fenced || !gate().compare_exchange_strong(seen, kBeingTaken)) return 0;
  if (busy.load(std::memory_order_seq_cst)) {
    gate().store(kAsked, std::memory_order_relaxed);
    return 0;
  }
  size_t work = heap::kTagsPerNode * policy::kLookWork;
  for_each_list([&](Tag tag) {
    const Batch batch(list(tag).get());
    list(tag).set(0);
    regrant(tag, batch.capacity(), 0);
    work += (heap::is_closed(tag) ? batch.count() : 1) * policy::kMissWork;
    if (!batch.empty()) put_batch(location_of(cpu.get()), tag, batch, Charge::kVictim);
  });
  budget.count_caches(-1);
  gate().store(kEmpty, std::memory_order_release);
  return work;
}

PrivateCache* make_cache(uint32_t nodes, bool per_cpu, os::NodeId node) {
  auto* cache =
      static_cast<PrivateCache*>(os::allocate_metadata(PrivateCache::bytes_for(nodes), node));
  if (cache == nullptr) return nullptr;
  cache->nodes = nodes;
  cache->per_cpu = per_cpu;
  cache->gate().store(PrivateCache::kEmpty, std::memory_order_relaxed);
  cache->next = all_caches.load(std::memory_order_relaxed);
  while (!all_caches.compare_exchange_weak(cache->next, cache, std::memory_order_acq_rel)) {
  }
  return cache;
}

PrivateCache* first_cache() { return all_caches.load(std::memory_order_acquire); }

// It stores only where it must, as each store copies a page.
void repair_caches_after_fork() {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->gate().load() == PrivateCache::kEmpty) continue;
    if (cache->gate().load() == PrivateCache::kBeingTaken)
      cache->gate().store(PrivateCache::kAsked);
    size_t bytes = 0;
    cache->for_each_list([&](Tag tag) {
      bytes += Batch(cache->list(tag).get()).capacity() * heap::class_bytes(tag);
    });
    if (std::cmp_not_equal(bytes, cache->granted.load())) {
      cache->granted.store(static_cast<ptrdiff_t>(bytes));
    }
  }
}

}  // namespace poolalloc::cache
