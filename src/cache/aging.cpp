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

}  // namespace

bool age() {
  if (aging.exchange(true, std::memory_order_acquire)) return true;
  const bool any_victims = age_chains();
  const bool any_private = drain_private_lists(Drain::kIdle);
  aging.store(false, std::memory_order_release);
  return any_victims || any_private;
}

void drain_all() {
  drain_private_lists(Drain::kAll);
  drain_chains();
}

void reset_aging_after_fork() { aging.store(false, std::memory_order_relaxed); }

}  // namespace poolalloc::cache
