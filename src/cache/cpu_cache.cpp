#include "cache/cpu_cache.hpp"

#include "cache/location.hpp"
#include "cache/thread_state.hpp"
#include "topology/machine.hpp"

namespace poolalloc::cache {
namespace {

// Release and acquire hand over the header.
constinit std::atomic<PrivateCache*> cpu_caches[topology::kMaxCpus] = {};

}  // namespace

PrivateCache* open_cpu_cache(uint32_t cpu) {
  if (cpu >= topology::kMaxCpus) return nullptr;
  PrivateCache* cache = cpu_caches[cpu].load(std::memory_order_acquire);
  if (cache == nullptr) {
    PrivateCache* fresh = thread_state.cpu_cache;
    if (fresh != nullptr && !os::libc_has_threads()) {
      // A lone thread takes its cache along, and leaves no free blocks behind on each CPU.
      cpu_caches[fresh->cpu.get()].store(nullptr, std::memory_order_relaxed);
    } else {
      if (os::libc_has_threads()) topology::ensure_per_cpu();
      // With lists for every node there may ever be; only those in use become resident. If another
      // thread is quicker, this one stays empty for good.
      fresh = make_cache(heap::kMaxNodes, true, domain_of(location_of(cpu)).binding());
      if (fresh == nullptr) return nullptr;
    }
    fresh->cpu.set(cpu);
    if (cpu_caches[cpu].compare_exchange_strong(cache, fresh, std::memory_order_acq_rel)) {
      cache = fresh;
    }
  }
  thread_state.cpu_cache = cache;
  return cache->open(static_cast<int32_t>(cpu)) ? cache : nullptr;
}

}  // namespace poolalloc::cache
