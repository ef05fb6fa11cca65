// Connects CPUs to their private caches, through the tables that the rseq sections read.
#pragma once

#include "cache/private_cache.hpp"

namespace poolalloc::cache {

// For an entry of the table that is not 0.
inline PrivateCache& cache_at(ptrdiff_t entry) {
  return pointer_to<PrivateCache>(address_of(fast_path.dummy) + entry)[-1];
}

// Null while the CPU's entries lead to the dummy.
inline PrivateCache* attached_cache(uint32_t cpu) {
  // Acquire: pairs with the store that attached it.
  const ptrdiff_t entry = __atomic_load_n(&fast_path.push.entries()[cpu], __ATOMIC_ACQUIRE);
  return entry == 0 ? nullptr : &cache_at(entry);
}

// Gives the CPU a cache. Returns null rather than wait for a drain, or if memory has run out.
PrivateCache* attach(uint32_t cpu);

// Makes every CPU attach again, and so look up its node again.
void detach_all();

// Points the entries of the cache's CPU at it, or at the dummy. They require cache_lock.
void connect(PrivateCache& cache);
void disconnect(const PrivateCache& cache);

// With the list of whichever CPU the caller is on by then.
inline bool exchange_on_cpu(Tag tag, Batch& batch) {
  uint64_t word = batch.word();
  const ptrdiff_t entry = os::rseq::exchange(fast_path.area, fast_path.push.entries(),
                                             address_of(&fast_path.dummy[tag]), word);
  if (entry == 0) return false;
  if (Batch(word).capacity() != batch.capacity()) {
    cache_at(entry).regrant(tag, Batch(word).capacity(), batch.capacity());
  }
  batch = Batch(word);
  return true;
}

}  // namespace poolalloc::cache
