#include "cache/lifecycle.hpp"

#include "cache/budget.hpp"
#include "cache/chains.hpp"
#include "cache/placement.hpp"
#include "cache/thread_cache.hpp"
#include "cache/thread_state.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "os/metadata.hpp"
#include "os/process.hpp"

namespace poolalloc::cache {
namespace {

constinit const char* why_no_rseq = nullptr;
// In place of the fast path's, while that is to miss.
constinit heap::Window hidden_window{};

constinit std::atomic<bool> freeze_pending{false};

}  // namespace

constinit FastPath fast_path{};
constinit uint64_t no_lists[1] = {static_cast<uint64_t>(PrivateCache::kEmpty)
                                  << 8 * os::rseq::kGateOffset};

void start(bool intercept_allocations, bool intercept_frees) {
  why_no_rseq = os::rseq::unusable_reason();
  fast_path.classes.fill();
  fast_path.area =
      why_no_rseq == nullptr ? os::rseq::registered_area() : os::rseq::unregistered_area();
  // A link's last byte is then like that of no text, pointer or small number, and its first not 0.
  fast_path.secret = os::random_bits() >> 2 | uint64_t{1} << 63 | 1;
  heap::open_window(intercept_frees ? hidden_window : fast_path.window);
  heap::domain(0).set_up(0, os::kNoNode);
  budget.review(0, 0);
  if (!intercept_allocations) fast_path.size_end = heap::kMaxSmallBytes + 1;
}

const char* no_rseq_reason() { return why_no_rseq; }

void adopt_topology() {
  adopt_nodes();
  if (node_count() == 1) return;
  // They are in the first shard, which may now be another node's.
  for (SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) drop_chains(c);
}

void for_each_lock(LockVisitor visit) {
  visit(cache_lock);
  heap::for_each_domain_lock(visit);
  heap::for_each_direct_lock(visit);
  os::for_each_metadata_lock(visit);
}

void repair_after_fork() {
  repair_caches_after_fork();
  reset_chains_after_fork();
  reset_thread_caches_after_fork();
}

void note_fork() {
  huge_faults_from.set(heap::usage.dense() + policy::kChildsHugeFaultsFromBytes);
  if (heap::usage.resident() < heap::direct_block_bytes() + policy::kLittleBytes) return;
  freeze_pending.store(true, std::memory_order_relaxed);
  thread_lists.by_tag = no_lists;
  thread_state.domain = nullptr;
  if (thread_cache != nullptr) thread_cache->ask();
}

// Asking here breaks no rule of PrivateCache: until this call no thread has been at any list.
void freeze_if_forked() {
  if (!freeze_pending.load(std::memory_order_acquire)) return;
  const BriefGuard guard(cache_lock);
  if (!freeze_pending.load(std::memory_order_relaxed)) return;
  heap::freeze_domains(true);
  for (PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) cache->ask();
  freeze_pending.store(false, std::memory_order_release);
}

}  // namespace poolalloc::cache
