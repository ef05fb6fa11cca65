#include "reclaim/limit.hpp"

#include <algorithm>

#include "base/options.hpp"
#include "cache/budget.hpp"
#include "heap/geometry.hpp"
#include "heap/usage.hpp"
#include "os/cgroup.hpp"
#include "os/memory.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

constexpr size_t kUnset = SIZE_MAX;

// Threads race on these, which at worst repeats a step or delays it to the next call.
constinit Relaxed<size_t> chosen_limit{kUnset};
constinit Relaxed<size_t> cgroup_limit;

// Tells when a size has risen by a step from the least that it has been since the last time.
class Rise {
 public:
  // Returns by how much, or 0.
  size_t look(size_t now, size_t step) {
    const size_t floor = floor_.get();
    if (now < floor || now >= floor + step) floor_.set(now);
    return now >= floor + step ? now - floor : 0;
  }

 private:
  Relaxed<size_t> floor_;
};

// Growth that idle pages could not serve, as they are of the other kind or on another node, is made
// up for with those. A few stay, or what a steady heap swings by would be faulted in over and over.
void follow_growth(size_t resident) {
  static constinit Rise growth;
  const size_t grown = growth.look(resident, std::max(2 * kMiB, resident / 128));
  if (grown == 0) return;
  age_for_growth(grown);
  const size_t spare = excess(idle_page_bytes(), std::max(2 * kMiB, resident / 12));
  if (spare != 0) release_idle(std::min(grown + heap::kChunkBytes, spare), Urgency::kThrifty);
}

// Blocks that the program leaves untouched count as resident, but cost nothing.
size_t untouched_bytes(size_t resident, size_t limit) {
  static constinit Rise growth;
  static constinit Relaxed<uint64_t> epoch{UINT64_MAX};
  static constinit Relaxed<size_t> untouched;
  static constinit Relaxed<size_t> resident_then;
  if (resident >= big_heap_bytes() &&
      (growth.look(resident, limit / 32) != 0 || epoch.get() != epochs())) {
    epoch.set(epochs());
    const size_t held = os::anonymous_bytes();
    untouched.set(held != 0 ? excess(resident, held) : 0);
    resident_then.set(resident);
  }
  return excess(untouched.get(), excess(resident_then.get(), resident));
}

// The last eighth is for stacks, code, page tables and what is allocated before we look again. Only
// the excess goes, and never the last few idle pages, which the program is about to reuse.
void keep_below(size_t limit, size_t resident) {
  const size_t ceiling = limit - limit / 8;
  const size_t brink = limit - limit / 16;
  const size_t held =
      resident < limit / 2 ? resident : excess(resident, untouched_bytes(resident, limit));
  const size_t idle = held < limit / 2 ? 0 : idle_page_bytes();
  const size_t slack = std::max(limit / 64, 512 * kKiB);
  cache::budget.review(std::max(excess(brink, excess(held, idle)) / 2, slack));
  size_t over = excess(held, ceiling);
  if (over != 0 && idle > slack) {
    const size_t bytes = std::min(over + slack + heap::kChunkBytes, idle - slack / 2);
    over = excess(over, release_idle(bytes, held > brink ? Urgency::kDire : Urgency::kPressed));
  }
  // The rest is in caches and gaps. Getting at it is dear, and a busy program soon has it back. So
  // within an epoch it takes a new high each time.
  static constinit Relaxed<uint64_t> epoch;
  static constinit Relaxed<size_t> high;
  if (over < (epoch.get() == epochs() ? high.get() : 0) + slack) return;
  epoch.set(epochs());
  high.set(over);
  release_all(false);
}

// With no thread, nobody would return it once the program is idle.
void bound_idle_memory(size_t resident) {
  static constinit Rise idleness;
  const size_t idle = idle_bytes();
  if (idleness.look(idle, std::max(heap::kQuietHeapBytes, excess(resident, idle))) != 0) {
    release_all(false);
  }
}

}  // namespace

size_t memory_limit() {
  const size_t chosen = chosen_limit.get();
  return chosen != kUnset ? chosen : cgroup_limit.get();
}

void set_memory_limit(size_t bytes) { chosen_limit.set(std::min(bytes, kUnset - 1)); }

void follow_system() {
  constexpr uint64_t kEpochsBetweenReadings = 16;
  static constinit Relaxed<size_t> next_size;
  static constinit Relaxed<uint64_t> next_epoch;
  const size_t resident = heap::usage.resident();
  if (resident < next_size.get() && epochs() < next_epoch.get()) return;
  next_size.set(2 * resident);
  next_epoch.set(epochs() + kEpochsBetweenReadings);
  if (options.huge_pages && os::huge_pages_allowed()) allow_collapse();
  if (chosen_limit.get() != kUnset) return;
  // A failure keeps the last limit: it may be only a lack of descriptors, or a chroot.
  cgroup_limit.set(os::cgroup_memory_limit("", cgroup_limit.get()));
}

void enforce_bounds() {
  follow_growth(heap::usage.resident());
  const size_t resident = heap::usage.resident();
  if (!thread::running() && resident >= heap::kQuietHeapBytes) bound_idle_memory(resident);
  if (const size_t limit = memory_limit()) return keep_below(limit, resident);
  cache::budget.review(0);
}

}  // namespace poolalloc::reclaim
