#include "cache/private_cache.hpp"

#include <utility>

#include "cache/budget.hpp"
#include "cache/cpu_cache.hpp"
#include "cache/shared.hpp"
#include "cache/thread_cache.hpp"
#include "os/fence.hpp"
#include "os/metadata.hpp"

namespace poolalloc::cache {
namespace {

// Release and acquire hand over each cache's header.
constinit std::atomic<PrivateCache*> all_caches{nullptr};

template <typename Visit>
void for_each_list(PrivateCache& cache, Visit visit) {
  for (Tag tag = 0; tag < heap::make_tag(std::min(cache.nodes, node_count()), 0); ++tag) {
    if (cache.list(tag).get() != 0) visit(tag);
  }
}

// Taken lists wait, so that their owners need not. Each keeps the one before it in the second word
// of its first block.
Batch& earlier_list(Batch batch) { return pointer_to<Batch>(batch.first())[1]; }

// As it is now. That of a run is found from its Span, which lies past the chunks of its region.
Tag tag_of(Batch batch) {
  const uintptr_t first = batch.first();
  if (heap::chunk_index(first) >= heap::kRegionChunks) {
    return heap::make_tag(heap::domain_at(first).node(),
                          pointer_to<heap::Span>(first)->size_class.get());
  }
  const Tag tag = heap::tag_at(first);
  if (tag == 0) report_misuse("double free or corrupted free list", pointer_to(first));
  return tag;
}

// Requires cache_lock. Release: pairs with the owner's load in change_list.
void reopen(PrivateCache& cache) {
  cache.closed.store(false, std::memory_order_release);
  if (cache.cpu != PrivateCache::kNoCpu) connect(cache);
}

}  // namespace

void PrivateCache::regrant(Tag tag, size_t before, size_t after) {
  granted.fetch_add(static_cast<ptrdiff_t>((after - before) * heap::class_bytes(tag)),
                    std::memory_order_relaxed);
  if (!in_use.load(std::memory_order_relaxed) &&
      !in_use.exchange(true, std::memory_order_relaxed)) {
    budget.count_caches(1);
  }
}

PrivateCache* make_cache(uint32_t nodes, os::NodeId node) {
  auto* cache =
      static_cast<PrivateCache*>(os::allocate_metadata(PrivateCache::bytes_for(nodes), node));
  if (cache == nullptr) return nullptr;
  cache->nodes = nodes;
  cache->cpu = PrivateCache::kNoCpu;
  cache->next = all_caches.load(std::memory_order_relaxed);
  while (!all_caches.compare_exchange_weak(cache->next, cache, std::memory_order_acq_rel)) {
  }
  return cache;
}

PrivateCache* first_cache() { return all_caches.load(std::memory_order_acquire); }

bool drain_lists() {
  bool any_cpus = false;
  bool any_threads = false;
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->granted_bytes() == 0) {
      if (cache->in_use.exchange(false, std::memory_order_relaxed)) budget.count_caches(-1);
      continue;
    }
    const Guard guard(cache_lock);
    cache->closed.store(true, std::memory_order_seq_cst);
    if (cache->cpu != PrivateCache::kNoCpu) disconnect(*cache);
    any_cpus |= cache->cpu != PrivateCache::kNoCpu;
    any_threads |= cache->owned && cache != thread_cache;
  }
  const bool cpus_fenced = !any_cpus || os::fence_cpus();
  const bool threads_fenced = !any_threads || os::fence_threads();

  bool any = false;
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (!cache->closed.load(std::memory_order_relaxed)) continue;
    const Guard guard(cache_lock);
    const bool fenced =
        cache->cpu != PrivateCache::kNoCpu ? cpus_fenced : threads_fenced || !cache->owned;
    any |= fenced;
    if (fenced && !cache->busy.load(std::memory_order_seq_cst)) {
      for_each_list(*cache, [&](Tag tag) {
        const Batch batch(cache->list(tag).get());
        cache->list(tag).set(0);
        cache->refilled[heap::class_of(tag)].set(false);
        cache->regrant(tag, batch.capacity(), 0);
        if (!batch.empty()) earlier_list(batch) = std::exchange(cache->taken, batch);
      });
    }
    cache->taken_cpu = std::max(cache->cpu, 0);
    reopen(*cache);
  }
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    while (!cache->taken.empty()) {
      const Batch batch = std::exchange(cache->taken, earlier_list(cache->taken));
      put_batch(site_of(cache->taken_cpu), tag_of(batch), batch, Charge::kWithLists);
    }
  }
  return any;
}

void drain_own_lists(SizeClass first, SizeClass end) {
  const int32_t cpu = os::rseq::current_cpu(fast_path.area);
  PrivateCache* cache = thread_cache != nullptr || cpu < 0 ? thread_cache : attached_cache(cpu);
  if (cache == nullptr) return;
  for_each_list(*cache, [&](Tag tag) {
    if (heap::class_of(tag) < first || heap::class_of(tag) >= end) return;
    Batch batch;
    if (cache != thread_cache ? exchange_on_cpu(tag, batch)
                              : exchange_on_thread(*cache, tag, batch)) {
      batch.return_to_heap(heap::class_of(tag));
    }
  });
}

void reopen_caches() {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->closed.load(std::memory_order_relaxed)) reopen(*cache);
    ptrdiff_t missing = -cache->granted.load(std::memory_order_relaxed);
    for_each_list(*cache, [&](Tag tag) {
      const size_t bytes = Batch(cache->list(tag).get()).capacity() * heap::class_bytes(tag);
      missing += static_cast<ptrdiff_t>(bytes);
    });
    if (missing != 0) cache->granted.fetch_add(missing, std::memory_order_relaxed);
  }
}

}  // namespace poolalloc::cache
