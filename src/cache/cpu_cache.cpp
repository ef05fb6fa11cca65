#include "cache/cpu_cache.hpp"

#include "cache/site.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

// Release: a section that sees the entry also sees the lists as we left them.
void set_entries(uint32_t cpu, ptrdiff_t pop_offset, ptrdiff_t push_offset) {
  __atomic_store_n(&fast_path.pop.entries()[cpu], pop_offset, __ATOMIC_RELEASE);
  __atomic_store_n(&fast_path.push.entries()[cpu], push_offset, __ATOMIC_RELEASE);
}

ptrdiff_t offset_of(PrivateCache& cache, uint32_t node) {
  return static_cast<ptrdiff_t>(address_of(&cache.list(heap::make_tag(node, 0))) -
                                address_of(fast_path.dummy));
}

// Requires cache_lock. A lone thread takes its cache along, and leaves no free blocks behind on
// each CPU that it visits.
PrivateCache* find_cache(uint32_t cpu) {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->cpu == static_cast<int32_t>(cpu) ||
        (cache->cpu != PrivateCache::kNoCpu && !os::glibc_has_threads())) {
      return cache;
    }
  }
  return nullptr;
}

// Made by a thread that then lost the race to attach it. Guarded by cache_lock.
constinit PrivateCache* spare_caches = nullptr;

// Requires cache_lock. `made` may be null. The cache may be closed, and is then not connected.
PrivateCache* assign(uint32_t cpu, PrivateCache* made) {
  if (made != nullptr) {
    made->next_spare = spare_caches;
    spare_caches = made;
  }
  PrivateCache* cache = find_cache(cpu);
  if (cache != nullptr) {
    if (cache->cpu != static_cast<int32_t>(cpu)) disconnect(*cache);
  } else {
    cache = spare_caches;
    if (cache == nullptr) return nullptr;
    spare_caches = cache->next_spare;
  }
  cache->cpu = static_cast<int32_t>(cpu);
  if (!cache->closed.load(std::memory_order_relaxed)) connect(*cache);
  return cache;
}

}  // namespace

void connect(PrivateCache& cache) {
  set_entries(cache.cpu, offset_of(cache, site_of(cache.cpu).node), offset_of(cache, 0));
}

void disconnect(const PrivateCache& cache) { set_entries(cache.cpu, 0, 0); }

PrivateCache* attach(uint32_t cpu) {
  if (os::glibc_has_threads()) topology::ensure_per_cpu();
  if (!cache_lock.try_lock()) return nullptr;
  PrivateCache* cache = assign(cpu, nullptr);
  cache_lock.unlock();
  if (cache == nullptr) {
    // With lists for every node there may ever be; only those in use become resident.
    PrivateCache* made = make_cache(heap::kMaxNodes, domain_of(site_of(cpu)).binding());
    const Guard guard(cache_lock);
    assign(cpu, made);
  }
  return attached_cache(cpu);
}

void detach_all() {
  const Guard guard(cache_lock);
  for (const PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->cpu != PrivateCache::kNoCpu) disconnect(*cache);
  }
}

}  // namespace poolalloc::cache
