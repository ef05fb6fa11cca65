#include "cache/private_cache.hpp"

#include "cache/cpu_cache.hpp"
#include "cache/thread_cache.hpp"
#include "heap/arenas.hpp"
#include "os/metadata.hpp"

namespace poolalloc::cache {
namespace {

// Release and acquire hand over each cache's header.
constinit std::atomic<PrivateCache*> all_caches{nullptr};

enum class Outcome : uint8_t { kTaken, kOwnerBusy, kNoFence };

// Runs `take` while the owner is shut out.
template <typename Take>
Outcome exclusively(PrivateCache& cache, Take take) {
  const Guard guard(cache_lock);
  if (cache.cpu != PrivateCache::kNoCpu) {
    const CpuExclusion exclusion(cache.cpu);
    if (!exclusion.fenced()) return Outcome::kNoFence;
    take();
  } else {
    const ThreadExclusion exclusion(cache);
    if (!exclusion.fenced()) return Outcome::kNoFence;
    if (exclusion.owner_busy()) return Outcome::kOwnerBusy;
    take();
  }
  return Outcome::kTaken;
}

bool drain_arena(PrivateCache& cache, uint32_t arena, Drain which) {
  Batch batches[heap::kClassEnd];
  bool any_chosen = false;
  bool any_left = false;
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    const Tag tag = heap::make_tag(arena, c);
    const Batch now(cache.list(tag).get());
    // An empty list with room is chosen too: a free could fill it without a slow path, and so
    // without waking the reclaimer.
    if (now.word() == 0) continue;
    if (which == Drain::kAll || now.word() == cache.last_seen(tag).get()) {
      batches[c] = now;
      any_chosen = true;
    } else {
      cache.last_seen(tag).set(now.word());
      any_left = true;
    }
  }
  if (!any_chosen) return any_left;

  const Outcome outcome = exclusively(cache, [&] {
    for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
      if (batches[c].word() == 0) continue;
      const Tag tag = heap::make_tag(arena, c);
      batches[c] = Batch(cache.list(tag).get());
      cache.list(tag).set(0);
      cache.last_seen(tag).set(0);
      cache.habits.note_drain(c);
    }
  });
  if (outcome != Outcome::kTaken) return outcome == Outcome::kOwnerBusy;
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    if (!batches[c].empty()) batches[c].return_to_spans(heap::make_tag(arena, c));
  }
  return any_left;
}

}  // namespace

PrivateCache* make_cache(uint32_t arenas, os::NodeId node) {
  auto* cache =
      static_cast<PrivateCache*>(os::allocate_metadata(PrivateCache::bytes_for(arenas), node));
  if (cache == nullptr) return nullptr;
  cache->arenas = arenas;
  cache->cpu = PrivateCache::kNoCpu;
  cache->next = all_caches.load(std::memory_order_relaxed);
  while (!all_caches.compare_exchange_weak(cache->next, cache, std::memory_order_acq_rel)) {
  }
  return cache;
}

PrivateCache* first_cache() { return all_caches.load(std::memory_order_acquire); }

bool drain(PrivateCache& cache, Drain which) {
  bool any_left = false;
  for (uint32_t arena = 0; arena < std::min(cache.arenas, heap::arena_count()); ++arena) {
    any_left |= drain_arena(cache, arena, which);
  }
  return any_left;
}

}  // namespace poolalloc::cache
