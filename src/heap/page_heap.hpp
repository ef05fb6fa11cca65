// Runs of pages, from regions of its own. It makes no system call while it holds its lock: pages
// that the kernel is to work on are first taken out, as if they were in use.
#pragma once

#include "base/lock.hpp"
#include "heap/region.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

class Domain;

// How far a walk over a page heap's chunks has come.
struct ChunkCursor {
  size_t end = SIZE_MAX;  // the chunks from here on, counted through all regions, are behind it
};

// All zero bits are an empty heap on small pages.
class alignas(kPadding) PageHeap {
 public:
  enum class Source : uint8_t {
    kIdle,    // resident pages alone
    kMapped,  // any free ones
    kAny,     // also new mappings
  };

  // Before the first use. With `huge_faults`, the first touch of a new chunk faults all of it in.
  void set_up(Domain& domain, bool huge_faults) {
    domain_ = &domain;
    huge_faults_ = huge_faults;
  }
  Domain& domain() const { return *domain_; }

  // Returns the start of the run, or 0. `alignment` is a power of two, and with it the run is at
  // most kMaxRunPages long.
  uintptr_t take(size_t pages, size_t alignment, Source source);
  // Takes these very pages, if they are free or can be mapped.
  bool take_at(uintptr_t start, size_t pages);
  void give(uintptr_t start, size_t pages);

  size_t used_bytes() const { return used_pages_.get() * kPageBytes; }
  size_t idle_bytes() const { return idle_pages_.get() * kPageBytes; }
  size_t mapped_chunks() const { return mapped_chunks_.get(); }

  // Calls visit(region, chunk) for each mapped chunk, in the reverse of the order in which they are
  // used. If that returns false so does this, and the next call starts at the same chunk. It takes
  // no lock.
  template <typename Visit>
  bool walk(ChunkCursor& cursor, Visit visit) {
    constexpr size_t kStride = kRegionBytes / kChunkBytes;
    cursor.end = std::min(cursor.end, region_count_.load(std::memory_order_acquire) * kStride);
    while (cursor.end != 0) {
      const size_t base = align_down(cursor.end - 1, kStride);
      Region& region = *regions_[base / kStride];
      cursor.end = std::min(cursor.end, base + region.chunk_end.get());
      for (; cursor.end != base; --cursor.end) {
        const size_t chunk = cursor.end - 1 - base;
        if (region.chunks[chunk].mapped() && !visit(region, chunk)) return false;
      }
    }
    return true;
  }

  // The bytes that have been idle all the time since the call before the last one.
  size_t age();

  // Any thread may call the next five at any time.

  // Unmaps the chunk if all of it is free, and with it like ones below, up to `most` bytes. Returns
  // the bytes that were resident.
  size_t unmap(Region& region, size_t chunk, size_t most);
  // Returns the chunk's idle pages to the kernel, and their bytes. Each run of them takes one of
  // `calls`, and it stops when none is left.
  size_t release(Region& region, size_t chunk, size_t& calls);
  // Puts the chunk on small pages, so that what is returned of it is really freed.
  void split(Region& region, size_t chunk);
  // Asks for a huge page for a chunk on small ones, and counts it as resident. False if it cannot.
  bool promote(Region& region, size_t chunk);
  // Returns the pages of a run that the caller holds to the kernel.
  void wipe(uintptr_t start, size_t bytes);

  // Makes the node the home of all that is mapped now.
  void bind(os::NodeId node);

  // For checks, which hold the lock: false only if a search would not look at the chunk.
  bool may_fit(const Region& region, size_t chunk, Fit fit, size_t pages) const {
    return bounds_.may_fit(region.index, fit, pages) && region.bounds.may_fit(chunk, fit, pages);
  }
  Lock& lock() { return lock_; }

  std::atomic<size_t> backed_bytes{0};  // kept by count_backed

 private:
  static constexpr size_t kMaxRegions = 4096;

  struct Claim {
    Region* region;
    size_t first;
    size_t count;
  };

  // These require the lock.
  uintptr_t take_fitting(size_t pages, size_t alignment, bool idle);
  void mark_used(Region& region, size_t first, size_t end);
  void mark_free(Region& region, size_t first, size_t end);
  void back_chunk(Region& region, size_t chunk);
  void hand_out(Region& region, size_t first, size_t end);
  Claim claim_chunks(size_t needed, size_t wanted);
  Claim claim_at(Region& region, size_t first, size_t count);
  void set_state(Region& region, size_t chunk, Chunk::State state);
  void finish_mapping(const Claim& claim, os::Placed placed, size_t bytes);

  uintptr_t grow(size_t pages, size_t alignment);
  bool add_region();
  os::Placed map_chunks(const Claim& claim, size_t bytes);
  static bool may_add_mappings();

  Lock lock_;
  // The lock guards the writes to all that follows.
  Relaxed<size_t> used_pages_;
  Relaxed<size_t> idle_pages_;
  Relaxed<size_t> mapped_chunks_;
  size_t least_idle_[2] = {};  // since the last call of age, and between it and the one before
  Domain* domain_ = nullptr;
  bool huge_faults_ = false;
  // Release and acquire hand over the regions below it.
  std::atomic<size_t> region_count_{0};
  FitBounds<kMaxRegions, 64, Fit::kUnmapped> bounds_;
  Region* regions_[kMaxRegions] = {};  // oldest first
};

// Whether a chunk can be one huge page. With bigger base pages the kernel's is 32 or 512 MiB.
bool can_have_huge_pages();

}  // namespace poolalloc::heap
