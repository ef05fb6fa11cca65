#include "stats/snapshot.hpp"

#include <ctime>

#include "base/system_call.hpp"
#include "reclaim/reclaimer.hpp"
#include "stats/census.hpp"
#include "thread/thread.hpp"
#include "topology/topology.hpp"

namespace poolalloc::stats {
namespace {

static_assert(Census::class_count <= Snapshot::kMaxClasses);
static_assert(sizeof(Census::nodes) / sizeof(Census::Node) <= Snapshot::kMaxNodes);

const char* source_name(topology::Source source) {
  switch (source) {
    case topology::Source::kSingleThread:
      return "single-thread";
    case topology::Source::kKernel:
      return "kernel";
    case topology::Source::kHwloc:
      return "hwloc";
    case topology::Source::kPretended:
      return "pretended";
  }
  return nullptr;
}

// Null stands for the empty string.
template <size_t kSize>
void copy(char (&to)[kSize], const char* from) {
  size_t length = 0;
  for (; from != nullptr && from[length] != '\0' && length + 1 < kSize; ++length) {
    to[length] = from[length];
  }
  to[length] = '\0';
}

uint64_t wall_time() {
  timespec now{};
  system_call(SYS_clock_gettime, CLOCK_REALTIME, &now);
  return now.tv_sec * uint64_t{1'000'000'000} + now.tv_nsec;
}

void copy_amounts(Snapshot& snapshot, const Census& census) {
  snapshot.in_use = census.in_use;
  snapshot.cached = census.cached;
  snapshot.cached_blocks = census.cached_block_bytes;
  snapshot.gaps = census.gap_bytes;
  snapshot.free_pages = census.free_page_bytes;
  snapshot.metadata = census.metadata;
  snapshot.resident = census.resident;
  snapshot.returned = census.returned;
  snapshot.peak = census.peak;
  snapshot.mapped = census.mapped;
  snapshot.batches = {census.batches.head, census.batches.stolen, census.batches.victim,
                      census.batches.spans};
  snapshot.node_count = census.node_count;
  for (size_t index = 0; index < census.node_count; ++index) {
    const Census::Node& node = census.nodes[index];
    snapshot.nodes[index] = {node.node, node.in_use, node.cached, node.resident};
  }
  snapshot.class_count = Census::class_count;
  for (size_t index = 0; index < Census::class_count; ++index) {
    const Census::Class& size_class = census.classes[index];
    snapshot.classes[index] = {size_class.block_size, size_class.in_use, size_class.cached};
  }
}

}  // namespace

void take_snapshot(Snapshot& snapshot, Census& scratch) {
  take_census(scratch);
  copy_amounts(snapshot, scratch);
  snapshot.time = wall_time() | 1;
  copy(snapshot.version, POOLALLOC_VERSION);
  copy(snapshot.no_rseq_reason, scratch.no_rseq_reason);

  const topology::Summary layout = topology::summary();
  copy(snapshot.topology_source, source_name(layout.source));
  copy(snapshot.fallback_reason, layout.fallback_reason);
  snapshot.topology_shards = layout.shards;
  snapshot.topology_nodes = layout.nodes;

  snapshot.thread_running = thread::running() ? 1 : 0;
  snapshot.epochs = reclaim::epochs();
  snapshot.limit = reclaim::memory_limit();
}

}  // namespace poolalloc::stats
