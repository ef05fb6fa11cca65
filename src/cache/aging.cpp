#include "cache/aging.hpp"

#include "cache/private_cache.hpp"
#include "cache/shared.hpp"

namespace poolalloc::cache {
namespace {

// Nobody waits for it. Acquire and release order one rotation after the last.
constinit std::atomic<bool> aging{false};

bool drain_private_lists(Drain which) {
  bool any_left = false;
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    any_left |= drain(*cache, which);
  }
  return any_left;
}

// Last, as the other steps fill them.
void empty_run_caches() {
  for (uint32_t i = 0; i < heap::arena_count(); ++i) heap::arena(i).empty_run_caches();
}

}  // namespace

bool age() {
  if (aging.exchange(true, std::memory_order_acquire)) return true;
  const bool any_victims = age_chains();
  const bool any_private = drain_private_lists(Drain::kIdle);
  empty_run_caches();
  aging.store(false, std::memory_order_release);
  return any_victims || any_private;
}

void drain_all() {
  drain_private_lists(Drain::kAll);
  drain_chains();
  empty_run_caches();
}

void drop_before_growth(size_t bytes, uint32_t arena) {
  // Aging takes two steps of growth. That is too late for a big request, for chains that hold more
  // than a step, or if a few cached blocks may be all that keeps many spans from being empty.
  const size_t step = heap::growth_allowance();
  if (bytes > 4 * step || chain_bytes() > step || heap::arena(arena).idle_span_bytes() > 4 * step) {
    drain_all();
  } else {
    age();
  }
  heap::arena(arena).review_borrowing();
}

void reset_aging_after_fork() { aging.store(false, std::memory_order_relaxed); }

}  // namespace poolalloc::cache
