#include "cache/lifecycle.hpp"

#include "cache/aging.hpp"
#include "cache/cpu_cache.hpp"
#include "cache/shared.hpp"
#include "cache/thread_cache.hpp"
#include "heap/address_space.hpp"
#include "os/metadata.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

// What a list may hold of one size class. Random use of n blocks reaches a slow path once in n^2/4
// calls, so only the smallest blocks, which are cheap to keep, get lists longer than 64.
size_t cpu_list_blocks(size_t bytes) {
  return bytes <= 4 * kKiB ? std::clamp<size_t>(32 * kKiB / bytes, 64, 256)
                           : std::max<size_t>(256 * kKiB / bytes, 2);
}

// There may be thousands of threads.
size_t thread_list_blocks(size_t bytes) { return std::clamp<size_t>(32 * kKiB / bytes, 1, 128); }

// What one shard's chain may hold of one size class. The overflow goes to the spans.
constexpr size_t kChainBytes = kMiB;
constexpr size_t kMinChainBatches = 4;
// Small blocks regain address order there. Batches that have it already may wait in greater number.
constexpr size_t kOrderedChainBytes = 8 * kMiB;

constinit const char* why_no_rseq = nullptr;

void set_limits(bool per_cpu) {
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) {
    const size_t bytes = heap::kClasses[c].bytes;
    const size_t blocks = per_cpu ? cpu_list_blocks(bytes) : thread_list_blocks(bytes);
    const auto batches = [&](size_t chain_bytes) {
      return static_cast<uint16_t>(std::max(chain_bytes / (blocks * bytes), kMinChainBatches));
    };
    class_limits[c] = {static_cast<uint16_t>(blocks), batches(kChainBytes),
                       batches(bytes <= kMaxSortedBytes ? kOrderedChainBytes : kChainBytes)};
  }
}

}  // namespace

constinit FastPath fast_path{};
constinit ClassLimits class_limits[heap::kClassEnd] = {};

void start(bool intercept_allocations, bool intercept_frees) {
  why_no_rseq = os::rseq::unusable_reason();
  const bool per_cpu = why_no_rseq == nullptr;
  set_limits(per_cpu);
  fast_path.classes.fill();
  fast_path.area = per_cpu ? os::rseq::registered_area() : os::rseq::unregistered_area();
  // Odd, so that a link overwritten with zeros fails the check.
  fast_path.secret = os::random_bits() | 1;
  if (!intercept_allocations) fast_path.size_end = heap::kMaxTableBytes + 1;
  if (heap::arena(0).pages.reserve() && !intercept_frees) {
    fast_path.window_start = heap::home_leaf_start();
    fast_path.window_tags = heap::leaf_at(fast_path.window_start).tags;
    fast_path.window_pages = heap::kLeafBytes / heap::kPageBytes;
  }
}

const char* no_rseq_reason() { return why_no_rseq; }

void adopt_topology() {
  add_node_arenas();
  if (heap::arena_count() == 1) return;
  detach_all();
  // Nothing is taken from the first arena any more.
  drain_all();
}

void for_each_lock(LockVisitor visit) {
  visit(cache_lock);
  heap::for_each_arena_lock(visit);
  os::for_each_metadata_lock(visit);
}

void reset_after_fork() {
  reset_aging_after_fork();
  reset_chains_after_fork();
  reset_thread_caches_after_fork();
}

}  // namespace poolalloc::cache
