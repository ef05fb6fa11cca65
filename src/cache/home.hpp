// Whose stripe and reserve a thread uses.
#pragma once

#include <atomic>

#include "cache/private_cache.hpp"
#include "cache/shared.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {

// Other shards cannot reach those, so a thread that left them behind with each change of CPU would
// grow the heap each time. It keeps its home on the same node until another thread claims it, and
// then moves in where it runs. Only locality depends on this: any thread may use any shard.
class Home {
 public:
  // The calling thread's. `cache` is that of `site`, and may be null.
  static Home find(const Site& site, PrivateCache* cache) {
    // A lone thread needs no claim, and so touches no more memory.
    if (os::single_threaded()) return {own_site_ = site, cache};
    if (keeps_own_site_at(site)) {
      PrivateCache* cache_at_home = tenants_[own_site_.shard].cache.load(std::memory_order_acquire);
      return {own_site_, cache_at_home != nullptr ? cache_at_home : cache};
    }
    Tenant& tenant = tenants_[site.shard];
    if (tenant.thread.get() != &own_site_) tenant.thread.set(&own_site_);
    if (cache != nullptr && tenant.cache.load(std::memory_order_relaxed) != cache) {
      tenant.cache.store(cache, std::memory_order_release);
    }
    return {own_site_ = site, cache};
  }

  Site site;
  PrivateCache* cache;  // has the state of the reserve; null only if the caller's is

 private:
  struct alignas(kPadding) Tenant {
    Relaxed<const void*> thread;       // only compared
    std::atomic<PrivateCache*> cache;  // published with release; caches are never freed
  };

  static bool keeps_own_site_at(const Site& now) {
    const Site& own = own_site_;
    if (own.entry == nullptr || own.shard == now.shard || own.arena != now.arena) return false;
    const void* thread = tenants_[own.shard].thread.get();
    return thread == &own || thread == nullptr;
  }

  static inline constinit thread_local Site own_site_{};
  static inline constinit Tenant tenants_[pool::kMaxShards];
};

}  // namespace poolalloc::cache
