#include "cache/cpu_cache.hpp"

#include "cache/shared.hpp"
#include "heap/arenas.hpp"
#include "os/fence.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

// Release: a section that sees the entry also sees the lists as we left them.
void set_entries(uint32_t cpu, ptrdiff_t pop_offset, ptrdiff_t push_offset) {
  __atomic_store_n(&fast_path.pop.entries()[cpu], pop_offset, __ATOMIC_RELEASE);
  __atomic_store_n(&fast_path.push.entries()[cpu], push_offset, __ATOMIC_RELEASE);
}

ptrdiff_t offset_of(PrivateCache& cache, uint32_t arena) {
  return static_cast<ptrdiff_t>(address_of(&cache.list(heap::make_tag(arena, 0))) -
                                address_of(fast_path.dummy));
}

// Requires cache_lock.
PrivateCache* find_cache(uint32_t cpu) {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->cpu == static_cast<int32_t>(cpu)) return cache;
    // A lone thread takes its cache along, and leaves no free blocks behind on each CPU it visits.
    if (cache->cpu != PrivateCache::kNoCpu && os::single_threaded()) {
      set_entries(cache->cpu, 0, 0);
      return cache;
    }
  }
  return nullptr;
}

// Made by a thread that then lost the race to attach it. Guarded by cache_lock.
constinit PrivateCache* spare_caches = nullptr;

// Requires cache_lock. `made` may be null.
PrivateCache* connect(uint32_t cpu, PrivateCache* made) {
  if (made != nullptr) {
    made->next_spare = spare_caches;
    spare_caches = made;
  }
  PrivateCache* cache = find_cache(cpu);
  if (cache == nullptr) {
    cache = spare_caches;
    if (cache == nullptr) return nullptr;
    spare_caches = cache->next_spare;
  }
  cache->cpu = static_cast<int32_t>(cpu);
  set_entries(cpu, offset_of(*cache, site_of(cpu).arena), offset_of(*cache, 0));
  return cache;
}

}  // namespace

PrivateCache* attach(uint32_t cpu) {
  if (!os::single_threaded()) topology::ensure_per_cpu();
  if (!cache_lock.try_lock()) return nullptr;
  PrivateCache* cache = connect(cpu, nullptr);
  cache_lock.unlock();
  if (cache != nullptr) return cache;

  // With lists for every arena there may ever be; only those in use become resident.
  PrivateCache* made = make_cache(heap::kMaxArenas, heap::arena(site_of(cpu).arena).pages.node());
  const Guard guard(cache_lock);
  return connect(cpu, made);
}

void detach_all() {
  const Guard guard(cache_lock);
  for (const PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (cache->cpu != PrivateCache::kNoCpu) set_entries(cache->cpu, 0, 0);
  }
}

CpuExclusion::CpuExclusion(uint32_t cpu)
    : cpu_(cpu),
      pop_offset_(fast_path.pop.entries()[cpu]),
      push_offset_(fast_path.push.entries()[cpu]) {
  set_entries(cpu, 0, 0);
  fenced_ = os::fence_cpu(cpu);
}

CpuExclusion::~CpuExclusion() { set_entries(cpu_, pop_offset_, push_offset_); }

}  // namespace poolalloc::cache
