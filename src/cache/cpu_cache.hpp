// Connects CPUs to their private caches, through the tables that the rseq sections read.
#pragma once

#include "cache/private_cache.hpp"

namespace poolalloc::cache {

// Null while the CPU's entries lead to the dummy.
inline PrivateCache* attached_cache(uint32_t cpu) {
  // Acquire: pairs with the store that attached it.
  const ptrdiff_t offset = __atomic_load_n(&fast_path.push.entries()[cpu], __ATOMIC_ACQUIRE);
  return offset == 0 ? nullptr : pointer_to<PrivateCache>(address_of(fast_path.dummy) + offset) - 1;
}

// Gives the CPU a cache. Returns null rather than wait for a drain, or if memory has run out.
PrivateCache* attach(uint32_t cpu);

// Makes every CPU attach again, and so look up its node again.
void detach_all();

inline bool exchange_on_cpu(Tag tag, Batch& batch) {
  uint64_t word = batch.word();
  if (!os::rseq::exchange(fast_path.area, fast_path.push.entries(),
                          address_of(&fast_path.dummy[tag]), word)) {
    return false;
  }
  batch = Batch(word);
  return true;
}

// Shuts all threads out of a CPU's cache while it exists. Requires cache_lock.
class CpuExclusion {
 public:
  explicit CpuExclusion(uint32_t cpu);
  ~CpuExclusion();
  CpuExclusion(const CpuExclusion&) = delete;
  CpuExclusion& operator=(const CpuExclusion&) = delete;

  // If false, a section may still be running there.
  bool fenced() const { return fenced_; }

 private:
  uint32_t cpu_;
  ptrdiff_t pop_offset_;
  ptrdiff_t push_offset_;
  bool fenced_;
};

}  // namespace poolalloc::cache
