// Runs of pages, from regions of its own. It makes no system call while it holds its lock: pages
// that the kernel is to work on are first taken out, as if they were in use.
#pragma once

#include "base/lock.hpp"
#include "heap/region.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

class Domain;

// All zero bits are an empty heap on small pages.
class alignas(kPadding) PageHeap {
 public:
  enum class Source : uint8_t {
    kIdle,    // resident pages alone
    kMapped,  // any free ones
    kAny,     // also new mappings
  };

  // Before the first use.
  void set_up(Domain& domain, bool huge_pages) {
    domain_ = &domain;
    huge_pages_ = huge_pages;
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

  // Calls visit(region, chunk) for each mapped chunk, in the reverse of the order in which they are
  // used, until it returns false. Takes no lock.
  template <typename Visit>
  void for_each_chunk(Visit visit) {
    for (Region* region = last_.load(std::memory_order_acquire); region != nullptr;
         region = region->previous.load(std::memory_order_acquire)) {
      for (size_t chunk = region->chunk_end.get(); chunk-- != 0;) {
        if (region->chunks[chunk].mapped() && !visit(*region, chunk)) return;
      }
    }
  }

  // The rest up to `bind` is for one thread at a time: the reclaimer.

  // Whether idle pages may go before they have aged. Not if many have in this epoch, and the heap
  // then had to take new ones.
  bool may_shed() const { return regretted_bytes_.get() < 16 * kMiB; }
  void note_shedding(size_t bytes) { shed_bytes_.add(bytes); }

  // The bytes that have been idle all the time since the call before the last one.
  size_t age();
  // Unmaps the chunk if all of it is free, and with it free ones below, up to `most` bytes. Returns
  // the bytes that were resident.
  size_t unmap(Region& region, size_t chunk, size_t most);
  // Returns the chunk's idle pages to the kernel, and their bytes.
  size_t release(Region& region, size_t chunk);
  // Puts the chunk on small pages, so that what is returned of it is really freed.
  void split(Region& region, size_t chunk);
  // Undoes `split` for a chunk that is nearly all resident again. True if it did.
  bool rejoin(Region& region, size_t chunk);

  // Makes the node the home of all that is mapped now.
  void bind(os::NodeId node);

  Lock& lock() { return lock_; }

 private:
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
  static Claim claim_at(Region& region, size_t first, size_t count);
  static void set_state(Region& region, size_t chunk, Chunk::State state);

  void finish_mapping(const Claim& claim, os::Placed placed, size_t bytes);

  uintptr_t grow(size_t pages, size_t alignment);
  bool add_region();
  os::Placed map_chunks(const Claim& claim, size_t bytes);
  bool wants_huge_pages() const;
  static bool may_add_mappings();

  Lock lock_;
  // The lock guards the writes to all that follows.
  Relaxed<size_t> used_pages_;
  Relaxed<size_t> idle_pages_;
  size_t least_idle_[2] = {};  // since the last call of age, and between it and the one before
  std::atomic<Region*> first_{nullptr};
  std::atomic<Region*> last_{nullptr};
  Domain* domain_ = nullptr;
  bool huge_pages_ = false;
  // In this epoch. Threads race on these two.
  Relaxed<size_t> shed_bytes_;
  Relaxed<size_t> regretted_bytes_;
};

}  // namespace poolalloc::heap
