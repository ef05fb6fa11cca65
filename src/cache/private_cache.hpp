// The private lists of one CPU or, without rseq, of one thread.
#pragma once

#include <atomic>

#include "base/lock.hpp"
#include "cache/batch.hpp"
#include "os/memory.hpp"

namespace poolalloc::cache {

// The lists follow this header, indexed by tag. Caches are never freed.
//
// Only the owner touches a list, with no atomic read-modify-write. To drain them, the reclaimer
// sets `closed` on all caches, fences once, takes the lists and lets each owner back in:
//
//   CPU     Its table entries are pointed at the dummy. The fence aborts a section that has already
//           read the old entry; later ones see the dummy and miss.
//   thread  The owner sets `busy` before it reads `closed`, and the fence stands in for the barrier
//           between the two. So either the owner sees `closed` and stays out, or the drainer sees
//           `busy` and gives up.
struct alignas(kPadding) PrivateCache {
  static constexpr int32_t kNoCpu = -1;

  static size_t bytes_for(uint32_t nodes) {
    return sizeof(PrivateCache) + sizeof(uint64_t) * heap::kTagsPerNode * nodes;
  }

  Relaxed<uint64_t>& list(Tag tag) { return reinterpret_cast<Relaxed<uint64_t>*>(this + 1)[tag]; }

  // Call after a list was replaced with one of another capacity.
  void regrant(Tag tag, size_t before, size_t after);
  size_t granted_bytes() const {
    return std::max<ptrdiff_t>(granted.load(std::memory_order_relaxed), 0);
  }

  PrivateCache* next;  // in the list of all caches
  uint32_t nodes;      // how many it has lists for
  int32_t cpu;         // guarded by cache_lock; kNoCpu for a thread's cache

  std::atomic<bool> closed;  // written under cache_lock
  std::atomic<bool> in_use;  // counted by the budget
  // The capacity of all its lists, in bytes. It lags behind them by the calls in progress.
  std::atomic<ptrdiff_t> granted;

  // The drainer's: the lists that it has taken, and whose chains they go to.
  Batch taken;
  uint32_t taken_cpu;

  // For a thread's cache.
  std::atomic<bool> busy;
  Tag home;    // the tag of size class 0 on the node where the thread last missed
  bool owned;  // guarded by cache_lock
  // Where the owner has its `thread_cache`. No two living threads share that. Guarded by
  // cache_lock.
  const void* owner;
  PrivateCache* next_spare;  // guarded by cache_lock

  // Threads that were moved off the CPU race on the rest, which costs a wrong guess at most.
  Relaxed<uint64_t> span_batches;
  Relaxed<uint32_t> denials;  // misses of lists that the budget did not let grow
  Relaxed<Tag> hand;          // the list that was last cut for them
  // Twice the refills that followed a spill, and one more while the last miss was a spill.
  Relaxed<uint8_t> reversals[heap::kClassEnd];
  Relaxed<bool> refilled[heap::kClassEnd];  // since the last drain
};

// Guards which CPU or thread has which cache.
inline constinit Lock cache_lock;

// Refills from spans by threads that had no cache to count them in.
inline constinit std::atomic<uint64_t> uncached_span_batches{0};

// Null if memory has run out.
PrivateCache* make_cache(uint32_t nodes, os::NodeId node);

PrivateCache* first_cache();

// Sends every private list to the chains, with one fence for all. True if there were any. Lists
// stay if the kernel refuses the fence. One caller at a time.
bool drain_lists();

// Sends the caller's own lists of the classes [first, end) to the heap. It needs no fence.
void drain_own_lists(SizeClass first = heap::kFirstClass, SizeClass end = heap::kClassEnd);

// In the child, for a drain or a `regrant` that was in progress. Requires cache_lock.
void reopen_caches();

}  // namespace poolalloc::cache
