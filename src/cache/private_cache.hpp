// The private lists of one CPU or, without rseq, of one thread.
#pragma once

#include <atomic>

#include "base/lock.hpp"
#include "cache/habits.hpp"

namespace poolalloc::cache {

// The lists follow this header, indexed by tag. Caches are never freed.
//
// Only the owner touches a list, with no atomic read-modify-write. To drain one, another thread
// takes `cache_lock`, shuts the owner out, fences it, takes the list and lets the owner back in:
//
//   CPU     Its table entries are pointed at the dummy. The fence aborts a section that has already
//           read the old entry; later ones see the dummy and miss.
//   thread  `closed` is set. The owner sets `busy` before it reads `closed`, and the fence stands
//   in
//           for the barrier between the two. So either the owner sees `closed` and stays out, or
//           the drainer sees `busy` and gives up.
struct alignas(kPadding) PrivateCache {
  static constexpr int32_t kNoCpu = -1;

  static size_t bytes_for(uint32_t arenas) {
    return sizeof(PrivateCache) + sizeof(uint64_t) * heap::kTagsPerArena * arenas;
  }

  Relaxed<uint64_t>& list(Tag tag) { return reinterpret_cast<Relaxed<uint64_t>*>(this + 1)[tag]; }
  // What the list was when the caches last aged. No size class has these tags.
  Relaxed<uint64_t>& last_seen(Tag tag) { return list(tag + heap::kTagsPerArena / 2); }

  PrivateCache* next;  // in the list of all caches
  uint32_t arenas;     // how many it has lists for
  int32_t cpu;         // guarded by cache_lock; kNoCpu for a thread's cache

  // For a thread's cache.
  std::atomic<bool> busy;
  std::atomic<bool> closed;
  Tag home;    // the tag of size class 0 on the node where the thread last missed
  bool owned;  // guarded by cache_lock

  // Where the owner has its `thread_cache`. No two living threads share that. Guarded by
  // cache_lock.
  const void* owner;
  PrivateCache* next_spare;  // guarded by cache_lock

  Relaxed<uint64_t> span_batches;
  Habits habits;
};
static_assert(heap::kClassEnd <= heap::kTagsPerArena / 2);

// Serialises drains, and changes of a cache's owner.
inline constinit Lock cache_lock;

// Refills from spans by threads that had no cache to count them in.
inline constinit std::atomic<uint64_t> uncached_span_batches{0};

// Null if memory has run out.
PrivateCache* make_cache(uint32_t arenas, os::NodeId node);

PrivateCache* first_cache();

enum class Drain : uint8_t {
  kIdle,  // lists that are as they were at the last such call
  kAll,
};

// Sends private lists to their spans. True if some are left that a later call could take.
bool drain(PrivateCache& cache, Drain which);

}  // namespace poolalloc::cache
