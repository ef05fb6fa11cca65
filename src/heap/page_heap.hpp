// Hands out runs of pages, coalesces the ones that come back, and returns idle ones to the kernel.
#pragma once

#include "base/list.hpp"
#include "base/lock.hpp"
#include "heap/free_runs.hpp"
#include "heap/huge_pages.hpp"
#include "heap/page_map.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {

// How far a request may raise the resident size.
enum class Growth : uint8_t {
  kNone,
  kAllowance,  // by what is left of the allowance; a refusal tells the caller to drop caches first
  kAny,        // and any growth renews the allowance
};

struct PageRequest {
  size_t pages;
  size_t alignment = kPageBytes;
  Filling filling = Filling::kDense;
  Growth growth = Growth::kAny;
  bool prefault = false;  // every page is about to be written
  bool zeroed = false;    // the caller will clear the pages that their chunks call dirty
  // Up to this many times `pages`, as far as the free run that is chosen for one has room.
  size_t multiple = 1;
};

// How much the heap may grow between two early drops of the caches.
size_t growth_allowance();

// All zero bits are an empty heap that is bound to no node.
class PageHeap {
 public:
  void set_node(os::NodeId node) { node_plus_one_ = node + 1; }
  os::NodeId node() const { return node_plus_one_ - 1; }

  // Maps the first chunk without using it.
  bool reserve();

  // Returns a span in the state kLarge, or null.
  Span* allocate(const PageRequest& request);

  // `purged` says that the caller has already returned all its pages.
  void release(Span& span, bool purged = false);

  // Changes the length of a span where it lies. Shrinking always succeeds.
  bool resize(Span& span, size_t pages);

  // Keeps the kernel from filling the holes that the caller is about to make in a span.
  void break_huge_pages(const Span& span);

  // One epoch: returns the pages that were idle at the last two. True if more are on their way.
  bool age();

  // Returns idle pages of any age until `bytes` have gone.
  void purge(size_t bytes, bool whole_chunks_only);

  // Gives the address space of free chunks back.
  void unmap_free_chunks();

  size_t idle_bytes() const { return idle_pages_.get() * kPageBytes; }  // free and resident
  size_t used_bytes() const { return used_pages_.get() * kPageBytes; }
  size_t free_run_count();

  // Null, or what is wrong.
  const char* verify();

  void for_each_lock(LockVisitor visit) {
    visit(lock_);
    visit(purge_lock_);
  }

 private:
  // Pages that are being returned while lock_ is not held.
  struct Purge {
    Chunk* chunk;
    uint64_t pages;  // less those handed out since
    bool succeeded;  // guarded by purge_lock_
  };

  Chunk* own_chunk(uintptr_t address) const;
  bool is_free(uintptr_t page) const;
  bool grow(size_t pages);
  Span* find_run(size_t pages, Growth growth);
  void leave_small_pages();
  bool take(Span& run, uintptr_t start, size_t pages, Filling filling);
  void open_fresh_chunks(uintptr_t start, size_t pages, Filling filling);
  void give_back(uintptr_t start, size_t pages, bool purged);
  void coalesce(uintptr_t start, size_t pages);
  void advise(uintptr_t start, size_t bytes, Chunk::Advice advice);
  void list(Chunk& chunk);
  void unlist(Chunk& chunk);
  void await_purge() { const Guard guard(purge_lock_); }

  template <typename Select>
  void purge_pass(size_t bytes, Select select);
  void lock_both();
  void settle_purge();

  // Guards everything below, the chunks and the Span records of free runs.
  Lock lock_;
  // Held across madvise in place of lock_. Whoever takes pages of `purge_` waits for it before they
  // are touched; all other requests go on.
  Lock purge_lock_;
  Purge purge_{};
  int node_plus_one_ = 0;
  uintptr_t small_heap_end_ = 0;  // of the last chunk, until huge pages start
  size_t allowance_used_ = 0;
  size_t mapped_bytes_ = 0;
  ptrdiff_t advice_changes_ =
      0;  // neighbouring chunks that differ; each costs the kernel a mapping
  Relaxed<size_t> used_pages_;
  Relaxed<size_t> idle_pages_;
  size_t listed_chunks_ = 0;
  List<Chunk> idle_chunks_;
  FreeRuns runs_;
};

}  // namespace poolalloc::heap
