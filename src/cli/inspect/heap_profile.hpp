// A profile with its names, and the forms in which it is written.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "cli/inspect/names/symbols.hpp"
#include "cli/inspect/recording.hpp"

namespace poolalloc::cli {

struct Stack {
  std::vector<const Location*> locations;  // innermost first
  uint64_t live_blocks = 0;
  uint64_t live_bytes = 0;
  uint64_t allocated_blocks = 0;
  uint64_t allocated_bytes = 0;
  // The change in live bytes late in the recording. At first, blocks that replace older ones look
  // like growth, because those were not sampled; only a leak goes on.
  int64_t late_bytes = 0;
};

struct HeapProfile {
  std::vector<Stack> stacks;
  double seconds;  // 0 for the whole heap at one moment
  double late_seconds;
  const Module* program = nullptr;
  std::vector<std::string> caveats{};  // sentences
};

// Those of these functions that take an allowance throw Unreadable.

// What was added during a recording. A stack that shrank counts as one that did not grow.
HeapProfile growth_in(const Recording& recording, Symbols& symbols, Allowance& allowance);

// The biggest stacks, for people.
std::string as_ranking(const HeapProfile& profile, Allowance allowance);

// "outer;inner LIVE_BYTES", a line for each stack.
std::string as_folded(const HeapProfile& profile, Allowance allowance);

// Gzipped, by pprof's profile.proto.
std::string as_pprof(const HeapProfile& profile);

}  // namespace poolalloc::cli
