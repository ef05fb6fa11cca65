// The memory of the CPUs that share a last-level cache: whole chunks, and the spans in them.
#pragma once

#include "heap/evidence.hpp"
#include "heap/page_heap.hpp"
#include "heap/span_set.hpp"

namespace poolalloc::heap {

// All zero bits, followed by set_up, are an empty domain.
class Domain {
 public:
  void set_up(uint32_t node, os::NodeId binding);
  uint32_t node() const { return node_; }
  os::NodeId binding() const { return binding_.get(); }
  // For the first domain, once its node is known.
  void bind(os::NodeId binding);

  Evidence::Verdict judge(size_t block_bytes, size_t bytes, bool zeroed) {
    return evidence.judge(block_bytes, bytes, zeroed, sparse.idle_bytes() >= bytes);
  }

  // Fills `carving` with at least one block, unless memory has run out.
  void take_blocks(SizeClass size_class, Carving& carving);
  void give_blocks(SizeClass size_class, std::span<const ReturnedGroup> groups);

  // The run may be another domain's. Its state is kNone; null if memory has run out.
  Span* take_run(size_t pages, size_t alignment, bool filled, PageHeap::Source source);
  static void give_run(Span& span);
  static void give_runs(List<Span>& spans);

  // One freed block that is too big for the caches waits here, in case it is wanted again at once.
  Span* exchange_spare(Span* span) {
    spare_bytes_.set(span != nullptr ? span->usable : 0);
    return spare_.exchange(span, std::memory_order_acq_rel);
  }
  size_t spare_bytes() const { return spare_.load() != nullptr ? spare_bytes_.get() : 0; }
  void drop_spare();

  // Whether the large blocks reached a new peak within the last few allocations. Some of them are
  // then being kept, and one that is not filled must not keep the pages of one that was.
  bool is_piling_up() const { return since_peak_.get() != 0; }
  void note_large_block(size_t bytes);
  void forget_peak() { large_peak_.set(large_bytes.load(std::memory_order_relaxed)); }

  size_t used_bytes() const { return filled.used_bytes() + sparse.used_bytes(); }
  // Free blocks in its spans.
  size_t gap_bytes() const;
  size_t idle_bytes() const { return filled.idle_bytes() + sparse.idle_bytes(); }

  Evidence evidence;
  SpanSet spans[kSmallEnd];
  // Blocks that fill their pages, on huge pages; and the others, on small ones.
  PageHeap filled;
  PageHeap sparse;
  std::atomic<size_t> large_bytes{0};  // usable, in its large blocks, cached ones included

 private:
  Span* take_span(SizeClass size_class, bool fills, Carving& carving);
  template <typename Lends>
  void borrow(Lends lends);

  std::atomic<Span*> spare_{nullptr};
  Relaxed<size_t> spare_bytes_;  // for counting; a race may leave it wrong for a while
  Relaxed<size_t> large_peak_;
  Relaxed<uint32_t> since_peak_;  // counts down
  Relaxed<uint32_t> lender_;      // the domain that is asked next, before this one grows
  Relaxed<os::NodeId> binding_;
  uint32_t node_ = 0;
};

inline Domain& domain_at(uintptr_t address) { return region_at(address).owner->domain(); }

// The first always exists. Others are added as the heap grows, and never removed.
inline constexpr uint32_t kMaxDomains = 256;
uint32_t domain_count();
Domain& domain(uint32_t index);
// Null if there is no memory or no room, and during a fork.
Domain* add_domain(uint32_t node, os::NodeId binding);

template <typename Visit>
void for_each_domain(Visit visit) {
  for (uint32_t i = 0, count = domain_count(); i < count; ++i) visit(domain(i));
}

void for_each_domain_lock(LockVisitor visit);

// Whether so much free memory should serve other nodes. Short of that, placement is worth more.
bool is_lent_abroad(size_t free_bytes);

// A small process stays on small pages: the first huge one would double it.
bool heap_is_small(size_t block_bytes, size_t more_bytes);

}  // namespace poolalloc::heap
