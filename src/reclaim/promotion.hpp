// Huge pages on proof: a chunk gets one once the page tables show that nearly all of it is resident
// and shared with no other process. That also mends huge pages that writes after a fork have
// broken. All of it requires the Role.
#pragma once

#include "heap/direct.hpp"
#include "os/page_facts.hpp"
#include "reclaim/chunks.hpp"

namespace poolalloc::reclaim {

class Promotion {
 public:
  // Call after each epoch, in a heap for which files may be read.
  void begin(bool program_idle);

  // True once there is nothing left to do in this epoch. Without `may_copy`, which takes a
  // millisecond for each chunk, it only asks the kernel to do so in its own time.
  bool step(Work& work, bool may_copy);

  // Whether a chunk may yet fill up, or stop being shared, while nobody calls the allocator.
  bool expects_more() const { return in_lap_ || unfilled_ || untimely_; }

 private:
  enum class Finding : uint8_t { kFilled, kUnfilled, kShared };

  Finding look(const os::PageTables& tables, uintptr_t chunk_start, Work& work);
  void visit(heap::Region& region, size_t index, const os::PageTables* tables, Work& work);
  bool visit_mappings(const os::PageTables& tables, Work& work);
  static bool collapse(uintptr_t chunk_start, Work& work);
  bool must_pause(const Work& work) const { return work.is_spent() || looking_.is_spent(); }

  Work looking_{0};
  // When the last lap began.
  size_t anonymous_ = 0;
  uint32_t forks_ = 0;
  // What the lap has found.
  bool unfilled_ = false;
  bool untimely_ = false;
  // Where it is.
  bool in_lap_ = false;
  uint32_t heap_ = 0;
  heap::ChunkCursor cursor_;
  size_t mapping_cursor_ = 0;
  heap::DirectRange mapping_{};
  uintptr_t next_chunk_ = 0;  // of the mapping
  bool all_promoted_ = false;
};

// Faults the domain's next huge pages in, so that a growing program need not wait for them.
void fault_ahead(heap::Domain& domain);

}  // namespace poolalloc::reclaim
