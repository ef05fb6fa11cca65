#include "reclaim/inheritance.hpp"

#include "base/system_call.hpp"
#include "cache/lifecycle.hpp"
#include "cache/placement.hpp"
#include "os/page_facts.hpp"
#include "reclaim/amounts.hpp"
#include "reclaim/chunks.hpp"

namespace poolalloc::reclaim {
namespace {

constinit Relaxed<long> parent;
constinit Relaxed<bool> forked;
constinit Relaxed<size_t> resident_at_fork;
constinit Relaxed<size_t> unused_at_fork;
constinit Relaxed<uint32_t> epoch_at_fork;

// By a few pages from each of a few chunks, spread over the heap.
[[gnu::cold]] bool is_mostly_unshared(const os::PageTables& tables) {
  os::PageTables::Counts sum{};
  size_t left = policy::kThawSamples;
  for (uint32_t i = 0; i < 2 * heap::domain_count(); ++i) {
    if (!page_heap(i).domain().frozen.get()) continue;
    const size_t stride = heap::usage.mapped() / heap::kChunkBytes / policy::kThawSamples + 1;
    heap::ChunkCursor cursor;
    size_t seen = 0;
    page_heap(i).walk(cursor, [&](const heap::Region& region, size_t chunk) {
      if (seen++ % stride != 0 || left == 0) return left != 0;
      const auto counts = tables.count(region.chunk_start(chunk), heap::kChunkBytes / 8, SIZE_MAX);
      sum = {sum.own + counts.own, sum.shared + counts.shared};
      return --left != 0;
    });
  }
  return sum.shared <= sum.own / policy::kHealedShare;
}

}  // namespace

void prepare_for_fork() {
  if (heap::usage.resident() >= policy::kLittleBytes) parent.set(system_call(SYS_getpid));
}

void take_over_heap(bool interrupted) {
  forked.set(true);
  epoch_at_fork.set(heap::current_epoch.get());
  // The child may never call us again. Nor do inherited pages save it anything: the first write to
  // each would copy it. Holes would take a call each, before every exec, and wait for the epochs.
  if (!interrupted && idle_page_bytes() >= policy::kThreadedHeapBytes) {
    for (uint32_t i = 0; i < 2 * heap::domain_count(); ++i) {
      heap::ChunkCursor cursor;
      Quota quota = {SIZE_MAX};
      Work work(Work::kUnbounded);
      page_heap(i).domain().spare.drop();
      unmap_chunks(page_heap(i), cursor, quota, work);
    }
  }
  cache::note_fork();
  resident_at_fork.set(heap::usage.resident());
  unused_at_fork.set(resident_at_fork.get() >= policy::kLittleBytes ? unused_bytes() : 0);
}

bool is_forked() { return forked.get(); }

bool has_heap_of_its_own() {
  const size_t resident = heap::usage.resident();
  return resident >= policy::kLittleBytes &&
         (resident >= resident_at_fork.get() + policy::kLittleBytes ||
          unused_bytes() >= unused_at_fork.get() + policy::kLittleBytes ||
          (resident >= policy::kQuietHeapBytes &&
           heap::current_epoch.get() != epoch_at_fork.get()));
}

// A process that has changed its ids may not read its page tables. It goes by its parent.
[[gnu::cold]] void consider_thawing() {
  if (!heap::domain(0).frozen.get()) return;
  const os::PageTables tables;
  if (tables.readable()) {
    if (!is_mostly_unshared(tables)) return;
  } else if (const long now = system_call(SYS_getppid); now < 0 || now == parent.get()) {
    return;
  }
  heap::freeze_domains(false);
  cache::huge_faults_from.set(policy::kChildsHugeFaultsFromBytes);
}

}  // namespace poolalloc::reclaim
