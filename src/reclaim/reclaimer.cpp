#include "reclaim/reclaimer.hpp"

#include "cache/aging.hpp"
#include "cache/shared.hpp"
#include "heap/usage.hpp"
#include "reclaim/observer.hpp"

namespace poolalloc::reclaim {
namespace {

// A span is swept when this many epochs have begun since it was used; as long as free pages wait.
constexpr uint32_t kSweepAge = 2;

// Sweeping breaks huge pages, so free blocks stay while they are under this share of the heap.
constexpr size_t kToleratedShare = 16;

constinit std::atomic<uint64_t> epochs_done{0};

}  // namespace

bool run_epoch() {
  const size_t returned_before = heap::usage.returned();
  heap::current_epoch.add(1);
  bool pending = cache::age();
  for (uint32_t i = 0; i < heap::arena_count(); ++i) {
    heap::Arena& arena = heap::arena(i);
    pending |= arena.pages.age();
    // Pages that are still idle were in use a moment ago, and a workload that cycles will be back.
    const size_t working_set = arena.live_span_bytes() + arena.pages.idle_bytes();
    if (arena.idle_span_bytes() > working_set / kToleratedShare) {
      pending |= arena.sweep(i, heap::current_epoch.get() - kSweepAge);
    }
  }
  cache::collect_rings();
  if (heap::usage.returned() != returned_before) heap::forget_peak();
  epochs_done.fetch_add(1, std::memory_order_relaxed);
  notify_observer(Moment::kEpoch);
  return pending;
}

uint64_t epochs() { return epochs_done.load(std::memory_order_relaxed); }

size_t release_all() {
  const size_t returned_before = heap::usage.returned();
  cache::drain_all();
  for (uint32_t i = 0; i < heap::arena_count(); ++i) {
    heap::arena(i).sweep(i, heap::current_epoch.get());
  }
  heap::purge_pages(SIZE_MAX);
  cache::collect_rings();
  heap::forget_peak();
  notify_observer(Moment::kChange);
  return heap::usage.returned() - returned_before;
}

size_t idle_bytes() {
  size_t bytes = heap::idle_page_bytes() + cache::chain_bytes();
  for (uint32_t i = 0; i < heap::arena_count(); ++i) {
    bytes += heap::arena(i).idle_span_bytes() + heap::arena(i).cached_run_bytes();
  }
  return bytes;
}

}  // namespace poolalloc::reclaim
