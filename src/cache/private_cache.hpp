// The private lists of one CPU or, without rseq, of one thread.
#pragma once

#include <atomic>
#include <bitset>
#include <optional>

#include "cache/batch.hpp"
#include "cache/location.hpp"

namespace poolalloc::cache {

using Classes = std::bitset<heap::kClassEnd>;

// The lists follow this header, indexed by tag. Caches are never freed.
//
// Only the owner touches a list, with no atomic read-modify-write, and only while the gate is open:
// it then holds the CPU's id, or kOpenToThread. Each epoch asks for the lists by shutting the gate.
// An owner that comes back opens it, and hands the lists in by itself. A gate that is still shut in
// the next epoch has lists that nobody uses, and the reclaimer takes them, after one fence for all:
//
//   CPU     The fence aborts a section that read the gate before it was shut.
//   thread  The owner sets `busy` before it reads the gate, and the fence stands in for the barrier
//           between the two. So the owner saw it shut, or the reclaimer sees `busy` and gives up.
//
// Only the reclaimer shuts gates, and not between its fence and its taking.
struct alignas(kPadding) PrivateCache {
  // Below the CPU ids of threads that are not registered.
  enum Gate : int32_t { kOpenToThread = -3, kAsked = -4, kBeingTaken = -5, kEmpty = -6 };

  static size_t bytes_for(uint32_t nodes) {
    return sizeof(PrivateCache) + sizeof(uint64_t) * heap::kTagsPerNode * nodes;
  }

  uint64_t* lists() { return reinterpret_cast<uint64_t*>(this + 1); }
  // Not for tag 0, whose word holds the gate.
  Relaxed<uint64_t>& list(Tag tag) { return *reinterpret_cast<Relaxed<uint64_t>*>(lists() + tag); }
  std::atomic<int32_t>& gate() {
    return *pointer_to<std::atomic<int32_t>>(address_of(lists()) + os::rseq::kGateOffset);
  }
  // Calls visit(tag) for the lists that have any capacity.
  template <typename Visit>
  void for_each_list(Visit visit);

  // For the owner. False while the lists are being taken.
  bool open(int32_t value);
  // Swaps `batch` with a list. False if the gate is shut, or the caller has moved.
  bool exchange(Tag tag, Batch& batch);
  // Sends the lists of the classes to the chains, as victims.
  void hand_in(const Classes& classes);

  // For the reclaimer. True if the gate was open.
  bool ask();
  // Whether the fence for CPUs and that for threads have worked, once they were needed.
  struct Fences {
    std::optional<bool> cpus;
    std::optional<bool> threads;
  };
  // As hand_in, if the lists have been asked for since before the fences. Returns the work done.
  size_t take(Fences& fences);

  // Call after a list was replaced with one of another capacity.
  void regrant(Tag tag, size_t before, size_t after) {
    granted.fetch_add(static_cast<ptrdiff_t>((after - before) * heap::class_bytes(tag)),
                      std::memory_order_relaxed);
  }
  size_t granted_bytes() const {
    return std::max<ptrdiff_t>(granted.load(std::memory_order_relaxed), 0);
  }

  PrivateCache* next;  // in the list of all caches
  uint32_t nodes;      // how many it has lists for
  bool per_cpu;
  Relaxed<uint32_t> cpu;  // where its owner last missed
  // The capacity of all its lists, in bytes. It lags behind them by the calls in progress.
  std::atomic<ptrdiff_t> granted;

  // For a thread's cache. cache_lock guards the writes to the last three.
  std::atomic<bool> busy;
  Tag home;                 // the tag of size class 0 on the node where the thread last missed
  std::atomic<bool> owned;  // release and acquire hand over the lists of a thread that has ended
  const void* owner;  // where the owner has its `thread_cache`; no two living threads share it
  PrivateCache* next_spare;

  // Threads that were moved off the CPU race on the rest, which costs a miss at most.
  Relaxed<uint64_t> span_batches;
  Relaxed<uint32_t> denials;                    // misses of lists that the budget did not let grow
  Relaxed<uint32_t> scrambled_handoffs;         // batches of other threads' blocks, in this epoch
  Relaxed<Tag> last_cut;                        // the list that was last cut for them
  Relaxed<int8_t> streaks[heap::kClassEnd];     // spills in a row; refills count below 0
  Relaxed<uint8_t> reversals[heap::kClassEnd];  // refills that followed a spill
};

template <typename Visit>
void PrivateCache::for_each_list(Visit visit) {
  for (Tag tag = 1, end = heap::make_tag(std::min(nodes, node_count()), 0); tag < end; ++tag) {
    if (list(tag).get() != 0) visit(tag);
  }
}

// Refills from spans by threads that had no cache to count them in.
inline constinit std::atomic<uint64_t> uncached_span_batches{0};

// Null if memory has run out.
PrivateCache* make_cache(uint32_t nodes, bool per_cpu, os::NodeId node);

PrivateCache* first_cache();

// In the child, for a `take` or a `regrant` that was in progress.
void repair_caches_after_fork();

}  // namespace poolalloc::cache
