// What the slow paths know about the calling thread.
#pragma once

#include "cache/policy.hpp"
#include "heap/domain.hpp"

namespace poolalloc::cache {

struct PrivateCache;

inline constexpr heap::SizeClass kOrderedEnd = heap::class_for(policy::kMaxOrderedBytes) + 1;

struct ThreadState {
  // Its first calls all take the slow path, which keeps it out of other threads' cache lines.
  bool is_new() const { return slow_paths < policy::kFirstCalls && os::libc_has_threads(); }

  PrivateCache* cpu_cache;  // of the CPU on which it last missed
  heap::Domain* domain;     // in which it last placed a large block
  heap::Span* new_run;      // got new pages, and the thread has freed no other run since
  uint64_t slow_paths;
  // The blocks that it has taken in batches and not spilled. What it frees beyond those was
  // allocated by another thread.
  size_t taken_blocks[kOrderedEnd];
  // Sent to the heap for lack of budget, since the reclaimer last looked.
  size_t overflowed_blocks;
  // How often it has changed node of late.
  uint32_t moves;
  uint32_t moves_epoch;
  uint32_t node;
  // For the wipes that come by chance.
  uint32_t random;
  os::Nanoseconds last_wipe;
};

inline constinit thread_local ThreadState thread_state{};

}  // namespace poolalloc::cache
