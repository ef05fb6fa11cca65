// Counts what the heap holds, by looking: the fast paths count nothing.
#pragma once

#include <cstdint>

#include "heap/size_class.hpp"

namespace poolalloc::stats {

// In bytes. Exact while no other thread allocates.
struct Census {
  struct Class {
    uint64_t block_size;
    uint64_t in_use;
    uint64_t cached;
    uint64_t spans;        // a count
    uint64_t span_blocks;  // how many blocks one span has
  };
  struct Node {
    int64_t node;  // the kernel's number, or -1
    uint64_t in_use;
    uint64_t cached;
    uint64_t resident;
  };
  // Where refills came from.
  struct Batches {
    uint64_t head;
    uint64_t stolen;
    uint64_t victim;
    uint64_t spans;
  };

  static constexpr size_t class_count = heap::kSmallEnd - heap::kFirstClass;

  const char* no_rseq_reason;  // null if rseq is in use
  Class classes[class_count];
  size_t node_count;
  Node nodes[heap::kMaxNodes];  // direct blocks count towards the first
  uint64_t in_use;
  uint64_t cached;  // free blocks and free pages that are resident
  uint64_t resident;
  uint64_t returned;
  uint64_t peak;
  uint64_t mapped;
  uint64_t metadata;  // the allocator's own tables, which `resident` leaves out
  // The three parts of `cached`.
  uint64_t cached_block_bytes;  // free blocks in private lists and chains
  uint64_t gap_bytes;           // free blocks in spans, between live ones
  uint64_t free_page_bytes;     // whole pages
  uint64_t direct_blocks;       // a count of blocks with a mapping of their own
  uint64_t direct_bytes;
  Batches batches;
  uint64_t probes;  // chains of other shards that were tried
};

void take_census(Census& census);

// Unlike a census, this takes longer as the heap grows.
size_t count_free_runs();

}  // namespace poolalloc::stats
