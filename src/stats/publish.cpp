#include "stats/publish.hpp"

#include <algorithm>

#include "base/relaxed.hpp"
#include "heap/usage.hpp"
#include "os/metadata.hpp"
#include "reclaim/amounts.hpp"
#include "stats/census.hpp"
#include "stats/record.hpp"

namespace poolalloc::stats {
namespace {

// Enough for a heap to grow to a gigabyte and be freed again.
constexpr uint32_t kCountsPerEpoch = 128;

// Too big for the stack of a caller of malloc.
struct Workspace {
  Snapshot snapshots[2];
  Census census;
};

// Not a Lock, because a census takes those. Acquire and release hand over the workspace.
constinit std::atomic<bool> busy{false};
constinit Workspace* workspace = nullptr;

// Threads race on these, which at worst repeats a count or delays it.
constinit Relaxed<size_t> counted_resident;
constinit Relaxed<size_t> counted_idle;
constinit Relaxed<uint32_t> counts_in_epoch;

size_t distance(size_t a, size_t b) { return std::max(a, b) - std::min(a, b); }

}  // namespace

void publish() {
  if (busy.exchange(true, std::memory_order_acquire)) return;
  counted_resident.set(heap::usage.resident());
  counted_idle.set(reclaim::unused_bytes());
  if (workspace == nullptr) {
    workspace = static_cast<Workspace*>(os::allocate_metadata(sizeof(Workspace)));
  }
  if (workspace != nullptr) {
    record.snapshots.store(workspace->snapshots, std::memory_order_relaxed);
    const uint64_t next = record.published.load(std::memory_order_relaxed) + 1;
    take_snapshot(workspace->snapshots[next % 2], workspace->census);
    // The reader must see this after the stores above, and before those of the next count.
    record.published.exchange(next, std::memory_order_acq_rel);
  }
  busy.store(false, std::memory_order_release);
}

void publish_at_epoch() {
  counts_in_epoch.set(0);
  publish();
}

void publish_if_changed() {
  if (counts_in_epoch.get() >= kCountsPerEpoch) return;
  const size_t resident = heap::usage.resident();
  const size_t step = std::max(resident / 16, kUncountedBytes);
  if (distance(resident, counted_resident.get()) < step &&
      distance(reclaim::unused_bytes(), counted_idle.get()) < step) {
    return;
  }
  counts_in_epoch.add(1);
  publish();
}

void reset_publishing_after_fork() {
  // A store would copy the page, in a child that is about to exec too.
  if (busy.load(std::memory_order_relaxed)) busy.store(false, std::memory_order_relaxed);
}

}  // namespace poolalloc::stats
