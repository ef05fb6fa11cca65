// Short runs of pages that a stripe has given up, waiting for its next request of the same length.
// They stay in its processor's cache, and the page heap's lock is not needed.
#pragma once

#include "heap/page_heap.hpp"

namespace poolalloc::heap {

// To the page heap these runs are in use, so they neither coalesce nor age. All zero bits are an
// empty cache.
class alignas(kPadding) RunCache {
 public:
  // A span in the state kLarge, or null. Its pages are dirty, whatever their chunks say.
  Span* take(size_t pages);

  // False if the run is too long or the cache is full.
  bool put(Span& run);

  void empty_into(PageHeap& pages);

  size_t bytes() const { return bytes_.get(); }

  void for_each_lock(LockVisitor visit) { visit(lock_); }

 private:
  static constexpr size_t kMaxRunPages = 64;
  // About what one CPU can expect of the processor's caches.
  static constexpr size_t kMaxBytes = 4 * kMiB;

  // Guards everything below and the Span records.
  Lock lock_;
  Relaxed<size_t> bytes_;
  List<Span> runs_[kMaxRunPages];  // by length less one, the latest first
};

}  // namespace poolalloc::heap
