// The memory of the CPUs that share a last-level cache: whole chunks, and the spans in them.
#pragma once

#include "heap/page_heap.hpp"
#include "heap/span_set.hpp"
#include "heap/spare.hpp"

namespace poolalloc::heap {

// All zero bits, followed by set_up, are an empty domain.
class Domain {
 public:
  void set_up(uint32_t node, os::NodeId binding);
  uint32_t node() const { return node_; }
  os::NodeId binding() const { return binding_.get(); }
  // For a domain that was made before its node was known.
  void bind(os::NodeId binding);

  void give_blocks(SizeClass size_class, std::span<const ReturnedGroup> groups);
  static void give_run(Span& span);
  static void give_runs(List<Span>& spans);

  size_t used_bytes() const { return huge_pages.used_bytes() + small_pages.used_bytes(); }
  // Free blocks in its spans.
  size_t gap_bytes() const;
  size_t idle_bytes() const { return huge_pages.idle_bytes() + small_pages.idle_bytes(); }

  Spare spare;
  std::atomic<size_t> large_bytes{0};  // usable, in its large blocks, cached ones included
  // It was inherited through a fork, and a write would copy the page. See freeze_domains.
  Relaxed<bool> frozen;

  // For cache/placement.cpp, which explains them. Threads race on these.
  Relaxed<uint32_t> next_lender;
  Relaxed<size_t> faulted_bytes;
  Relaxed<size_t> bytes_to_wipe;

 private:
  Relaxed<os::NodeId> binding_;
  uint32_t node_ = 0;

 public:
  SpanSet spans[kSmallEnd];
  // By the pages that new chunks get. The second is for spans of dense blocks alone.
  PageHeap small_pages;
  PageHeap huge_pages;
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

// Marks all domains as frozen and takes their regions out of the window, or undoes that.
void freeze_domains(bool frozen);

// Takes them all for a fork, or lets them go.
void for_each_domain_lock(LockVisitor visit);

}  // namespace poolalloc::heap
