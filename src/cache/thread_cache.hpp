// The path without rseq: private lists for each thread, in front of the same shards.
#pragma once

#include "cache/private_cache.hpp"

namespace poolalloc::cache {

// Guards which thread has which cache.
inline constinit Lock cache_lock;

// Null if the thread uses rseq, has hardly allocated yet, or is exiting.
inline constinit thread_local PrivateCache* thread_cache = nullptr;

// ThreadSanitizer cannot see the reclaimer's fence, so there the owner pays for a barrier of its
// own.
#if defined(__SANITIZE_THREAD__)
inline constexpr std::memory_order kBusyOrder = std::memory_order_seq_cst;
#else
inline constexpr std::memory_order kBusyOrder = std::memory_order_relaxed;
#endif

// Runs `change` on one list unless the gate is shut; PrivateCache has the protocol.
template <typename Change>
[[gnu::always_inline]] inline bool change_list(PrivateCache& cache, Tag tag, Change change) {
  cache.busy.store(true, kBusyOrder);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  bool changed = false;
  // At least acquire: the last drain's stores to the lists come before ours.
  if (cache.gate().load(std::memory_order_seq_cst) == PrivateCache::kOpenToThread) [[likely]] {
    Batch list(cache.list(tag).get());
    changed = change(list);
    if (changed) cache.list(tag).set(list.word());
  }
  // Release: a reclaimer that finds us out of the cache sees the list as we left it.
  cache.busy.store(false, std::memory_order_release);
  return changed;
}

[[gnu::always_inline]] inline bool pop_from_thread(PrivateCache& cache, SizeClass size_class,
                                                   void*& block) {
  return change_list(cache, cache.home + size_class, [&](Batch& list) {
    if (list.empty()) return false;
    block = list.pop();
    return true;
  });
}

[[gnu::always_inline]] inline bool push_to_thread(PrivateCache& cache, Tag tag, void* block) {
  return heap::node_of(tag) < cache.nodes && change_list(cache, tag, [&](Batch& list) {
           if (list.room() == 0 || list.first() == address_of(block)) return false;
           list.push(block);
           return true;
         });
}

// On the thread's own lists if it has any, and on its CPU's otherwise.
[[gnu::always_inline]] inline bool pop_any(SizeClass size_class, void*& block) {
  PrivateCache* cache = thread_cache;
  return cache != nullptr ? pop_from_thread(*cache, size_class, block)
                          : pop_private(size_class, block);
}

[[gnu::always_inline]] inline bool push_any(Tag tag, void* block) {
  PrivateCache* cache = thread_cache;
  return cache != nullptr ? push_to_thread(*cache, tag, block) : push_private(tag, block);
}

// The calling thread's cache, with lists for every node; null if it should do without for now.
PrivateCache* ensure_thread_cache();

// Makes the calling thread's cache a spare, if it has one.
void give_up_thread_cache();

// In the child: the caches of vanished threads become spares. Requires cache_lock.
void reset_thread_caches_after_fork();

}  // namespace poolalloc::cache
