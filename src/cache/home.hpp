// Whose stripe and reserve a thread uses.
#pragma once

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
    Home& home = own_;
    if (home.is_kept_at(site)) {
      if (home.cache == nullptr) home.cache = cache;
      return home;
    }
    home = {site, cache};
    // A lone thread needs no claim, and so touches no more memory.
    Relaxed<const Home*>& tenant = tenants_[site.shard].home;
    if (!os::single_threaded() && tenant.get() != &home) tenant.set(&home);
    return home;
  }

  Site site;
  PrivateCache* cache;  // has the state of the reserve; null only if the caller's is

 private:
  struct alignas(kPadding) Tenant {
    Relaxed<const Home*> home;
  };

  bool is_kept_at(const Site& now) const {
    if (site.entry == nullptr || site.shard == now.shard || site.arena != now.arena) return false;
    const Home* tenant = tenants_[site.shard].home.get();
    return tenant == this || tenant == nullptr;
  }

  static constinit thread_local Home own_;
  static inline constinit Tenant tenants_[pool::NativePlatform::kShards];
};

inline constinit thread_local Home Home::own_{};

}  // namespace poolalloc::cache
