// Rare code: see preload/rare_code.ld.
#include "cache/thread_cache.hpp"

#include <pthread.h>

#include "cache/location.hpp"
#include "os/process.hpp"
#include "topology/topology.hpp"

namespace poolalloc::cache {
namespace {

// A cache made after the thread's last destructor would never be handed on, and glibc frees a few
// blocks at that point. So a thread gets its cache only after more calls than that.
constexpr int kCallsWithoutCache = 16;
constexpr int kNever = -1;
constinit thread_local int calls_without_cache = 0;

// Guarded by cache_lock.
constinit PrivateCache* spare_caches = nullptr;
constinit pthread_key_t exit_key;
constinit bool has_exit_key = false;

// Requires cache_lock.
void make_spare(PrivateCache& cache) {
  cache.owned.store(false, std::memory_order_release);
  cache.next_spare = spare_caches;
  spare_caches = &cache;
}

void on_thread_exit(void*) {
  calls_without_cache = kNever;
  give_up_thread_cache();
}

// A thread that makes its cache in the last round of its destructors ends without handing it on.
// Stacks are reused, so a later thread finds itself named as the owner, unless another has taken
// this entry meanwhile. Requires cache_lock.
PrivateCache*& last_cache_here() {
  static constinit PrivateCache* by_owner[512] = {};
  return by_owner[address_of(&thread_cache) * uint64_t{0x9e3779b97f4a7c15} >> 55];
}

// Also makes the key. A spare from before the nodes were added is passed over for good.
bool take_spare(uint32_t nodes, PrivateCache*& cache) {
  const BriefGuard guard(cache_lock);
  if (!has_exit_key) has_exit_key = pthread_key_create(&exit_key, on_thread_exit) == 0;
  if (PrivateCache* last = last_cache_here()) {
    if (last->owned.load(std::memory_order_relaxed) && last->owner == &thread_cache)
      make_spare(*last);
  }
  while (has_exit_key && cache == nullptr && spare_caches != nullptr) {
    if (spare_caches->nodes >= nodes) cache = spare_caches;
    spare_caches = spare_caches->next_spare;
  }
  return has_exit_key;
}

}  // namespace

void give_up_thread_cache() {
  PrivateCache* cache = thread_cache;
  if (cache == nullptr) return;
  cache->hand_in(Classes().set());
  const BriefGuard guard(cache_lock);
  thread_cache = nullptr;
  make_spare(*cache);
}

PrivateCache* ensure_thread_cache() {
  const uint32_t nodes = node_count();
  if (thread_cache != nullptr && thread_cache->nodes >= nodes) [[likely]]
    return thread_cache;
  if (calls_without_cache == kNever || ++calls_without_cache < kCallsWithoutCache) return nullptr;
  if (os::libc_has_threads()) topology::ensure_per_cpu();
  give_up_thread_cache();

  // pthread_setspecific allocates if the program has made many keys.
  calls_without_cache = kNever;
  PrivateCache* cache = nullptr;
  if (!take_spare(nodes, cache)) return nullptr;
  if (cache == nullptr) cache = make_cache(nodes, false, os::kNoNode);
  if (cache != nullptr) {
    const bool registered = pthread_setspecific(exit_key, cache) == 0;
    const BriefGuard guard(cache_lock);
    if (registered) {
      cache->owned.store(true);
      last_cache_here() = cache;
      cache->owner = &thread_cache;
      thread_cache = cache;
    } else {
      make_spare(*cache);
    }
  }
  calls_without_cache = 0;
  return thread_cache;
}

void reset_thread_caches_after_fork() {
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    if (!cache->owned.load(std::memory_order_relaxed) || cache == thread_cache) continue;
    cache->busy.store(false, std::memory_order_relaxed);
    make_spare(*cache);
  }
}

}  // namespace poolalloc::cache
