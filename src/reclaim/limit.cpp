#include "reclaim/limit.hpp"

#include "cache/shared.hpp"
#include "heap/arenas.hpp"
#include "heap/usage.hpp"
#include "os/cgroup.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::reclaim {
namespace {

constexpr size_t kUnset = SIZE_MAX;

// Threads race on these, which at worst repeats a step or delays it to the next call.
constinit Relaxed<size_t> chosen_limit{kUnset};
constinit Relaxed<size_t> cgroup_limit;
constinit Relaxed<size_t> next_cgroup_reading;
// Idle bytes that the last release could not return, such as gaps between live blocks.
constinit Relaxed<size_t> stuck_bytes;

}  // namespace

size_t memory_limit() {
  const size_t chosen = chosen_limit.get();
  return chosen != kUnset ? chosen : cgroup_limit.get();
}

void set_memory_limit(size_t bytes) { chosen_limit.set(std::min(bytes, kUnset - 1)); }

void follow_cgroup() {
  const size_t resident = heap::usage.resident();
  if (chosen_limit.get() != kUnset || resident < next_cgroup_reading.get()) return;
  next_cgroup_reading.set(2 * resident);
  // A failure looks like no limit, and may be only a lack of descriptors or a chroot.
  if (const size_t limit = os::cgroup_memory_limit()) cgroup_limit.set(limit);
}

bool enforce_bounds() {
  const size_t limit = memory_limit();
  const size_t resident = heap::usage.resident();
  // The last quarter is for stacks, code, page tables and what is allocated before we look again.
  const bool near_limit = limit != 0 && resident >= limit - limit / 4;
  cache::set_chains_closed(near_limit);
  if (!near_limit && (thread_running() || resident < heap::kQuietHeapBytes)) return false;

  const size_t idle = idle_bytes();
  // Near the limit, a little slack keeps one buffer's reuse from faulting it in every time.
  const size_t tolerated = near_limit ? std::max(limit / 64, 512 * kKiB)
                                      : std::max(heap::kQuietHeapBytes, excess(resident, idle));
  if (idle < stuck_bytes.get()) stuck_bytes.set(idle);
  if (idle > stuck_bytes.get() + tolerated) {
    release_all();
    stuck_bytes.set(idle_bytes());
  }
  return near_limit;
}

}  // namespace poolalloc::reclaim
