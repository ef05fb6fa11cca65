// The profile's totals, one for each call stack.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <span>

#include "base/text.hpp"

namespace poolalloc::profile {

struct Amount {
  uint64_t blocks = 0;
  uint64_t bytes = 0;
};

// A count that any thread may change. Relaxed throughout: nothing is published through it.
class Tally {
 public:
  void add(Amount amount) {
    blocks_.fetch_add(amount.blocks, std::memory_order_relaxed);
    bytes_.fetch_add(amount.bytes, std::memory_order_relaxed);
  }
  void subtract(Amount amount) { add({-amount.blocks, -amount.bytes}); }
  Amount read() const {
    return {blocks_.load(std::memory_order_relaxed), bytes_.load(std::memory_order_relaxed)};
  }

 private:
  std::atomic<uint64_t> blocks_{0};
  std::atomic<uint64_t> bytes_{0};
};

// Never freed, so neither readers nor fork need a lock. The command reads it as stats::SiteRecord.
struct Site {
  std::span<const uintptr_t> stack() const {
    return {reinterpret_cast<const uintptr_t*>(this + 1), depth};
  }

  Tally live;
  Tally allocated;
  void* older = nullptr;  // in the list of all sites
  size_t depth = 0;
  Site* next = nullptr;  // in its hash chain
};

// The site of this stack, new if need be. Null if there is no memory.
Site* find_site(std::span<const uintptr_t> stack);

// With kLiveOnly, what was freed is left out, as if it had never been allocated.
enum class History : uint8_t { kAll, kLiveOnly };

// Prints the sites in the text format for heap profiles that every pprof reads.
void print_sites(Text& out, History history);

}  // namespace poolalloc::profile
