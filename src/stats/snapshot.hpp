// The statistics at one moment, free of pointers, so that another process can read them too. A
// change to this layout needs a new kRecordVersion.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::stats {

// Amounts are in bytes, and mean what they do in Census. Strings end in a NUL.
struct Snapshot {
  static constexpr size_t kMaxClasses = 128;
  static constexpr size_t kMaxNodes = 64;

  struct Class {
    uint64_t block_size;
    uint64_t in_use;
    uint64_t cached;
  };
  struct Node {
    int64_t node;
    uint64_t in_use;
    uint64_t cached;
    uint64_t resident;
  };
  struct Batches {
    uint64_t head;
    uint64_t stolen;
    uint64_t victim;
    uint64_t spans;
  };

  const char* mode() const {
    if (time == 0) return "unknown";
    return no_rseq_reason[0] == '\0' ? "rseq" : "thread-cache";
  }

  // Nanoseconds of CLOCK_REALTIME, which no time namespace shifts. 0 if nothing was counted.
  uint64_t time;
  char version[16];
  char no_rseq_reason[64];  // empty if rseq is in use
  char topology_source[16];
  char fallback_reason[64];  // empty if there is none
  uint64_t topology_shards;
  uint64_t topology_nodes;
  uint64_t thread_running;
  uint64_t epochs;
  uint64_t limit;

  uint64_t in_use;
  uint64_t cached;  // the sum of the next three
  uint64_t cached_blocks;
  uint64_t gaps;
  uint64_t free_pages;
  uint64_t metadata;
  uint64_t resident;
  uint64_t returned;
  uint64_t peak;
  uint64_t mapped;
  Batches batches;

  uint64_t node_count;
  uint64_t class_count;
  Node nodes[kMaxNodes];
  Class classes[kMaxClasses];
};

struct Census;

// Takes a census into `scratch`, and fills in all of `snapshot`.
void take_snapshot(Snapshot& snapshot, Census& scratch);

}  // namespace poolalloc::stats
