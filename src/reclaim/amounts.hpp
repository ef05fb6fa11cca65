// How much memory there is of each kind, in bytes.
#pragma once

#include "cache/chains.hpp"
#include "cache/policy.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"

namespace poolalloc::reclaim {

// The process's anonymous memory at the last reading, or 0.
inline constinit Relaxed<size_t> anonymous_bytes;

// The heap of which the policy takes shares. Blocks that are not dense may lie untouched, so beyond
// a small heap they count only as far as the kernel's figure covers them. Without that figure, all
// count but those with a mapping of their own.
inline size_t held_bytes() {
  const size_t resident = heap::usage.resident();
  const size_t anonymous = anonymous_bytes.get();
  const size_t covered =
      anonymous != 0 ? anonymous : minus_or_zero(resident, heap::direct_block_bytes());
  return std::min(resident, std::max({heap::usage.dense(), covered, policy::kQuietHeapBytes}));
}

// Free pages that are resident.
inline size_t idle_page_bytes() {
  size_t bytes = 0;
  heap::for_each_domain(
      [&](const heap::Domain& domain) { bytes += domain.idle_bytes() + domain.spare.bytes(); });
  return bytes;
}

// Resident, and in no block that the program or a private list has: those pages, gaps and chains.
inline size_t unused_bytes() {
  size_t in_blocks = heap::direct_block_bytes();
  heap::for_each_domain([&](const heap::Domain& domain) {
    in_blocks += minus_or_zero(domain.used_bytes(), domain.gap_bytes() + domain.spare.bytes());
  });
  return minus_or_zero(heap::usage.resident() + cache::chain_bytes(), in_blocks);
}

// Tells when an amount has risen by a step from the least that it has been since the last time.
// Threads race on it, which at worst repeats a report or delays it.
class Rise {
 public:
  // Returns by how much, or 0.
  size_t look(size_t now, size_t step) {
    const size_t floor = floor_.get();
    const bool risen = now >= floor && now - floor >= step;
    if (now < floor || risen) floor_.set(now);
    return risen ? now - floor : 0;
  }

 private:
  Relaxed<size_t> floor_;
};

}  // namespace poolalloc::reclaim
