#include "cache/lifecycle.hpp"

#include "cache/budget.hpp"
#include "cache/cpu_cache.hpp"
#include "cache/shared.hpp"
#include "cache/thread_cache.hpp"
#include "heap/direct.hpp"
#include "os/metadata.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

constinit const char* why_no_rseq = nullptr;
// In place of the fast path's, while that is to miss.
constinit heap::Window hidden_window{};

}  // namespace

constinit FastPath fast_path{};

void start(bool intercept_allocations, bool intercept_frees) {
  why_no_rseq = os::rseq::unusable_reason();
  fast_path.classes.fill();
  fast_path.area =
      why_no_rseq == nullptr ? os::rseq::registered_area() : os::rseq::unregistered_area();
  // Odd, so that a link overwritten with zeros fails the check.
  fast_path.secret = os::random_bits() | 1;
  heap::open_window(intercept_frees ? hidden_window : fast_path.window);
  heap::domain(0).set_up(0, os::kNoNode);
  budget.review(0);
  if (!intercept_allocations) fast_path.size_end = heap::kMaxSmallBytes + 1;
}

const char* no_rseq_reason() { return why_no_rseq; }

void adopt_topology() {
  adopt_nodes();
  if (node_count() == 1) return;
  detach_all();
  // They are in the first shard, which may now be another node's.
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) drop_chains(c);
}

void for_each_lock(LockVisitor visit) {
  visit(cache_lock);
  heap::for_each_domain_lock(visit);
  heap::for_each_direct_lock(visit);
  os::for_each_metadata_lock(visit);
}

void reset_after_fork() {
  reopen_caches();
  reset_chains_after_fork();
  reset_thread_caches_after_fork();
}

}  // namespace poolalloc::cache
