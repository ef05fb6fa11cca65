// A profile with its names, and the forms in which it is written.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "cli/inspect/symbols.hpp"

namespace poolalloc::cli {

struct Stack {
  std::vector<const Location*> locations;  // innermost first
  uint64_t live_blocks = 0;
  uint64_t live_bytes = 0;
  uint64_t allocated_blocks = 0;
  uint64_t allocated_bytes = 0;
};

struct HeapProfile {
  std::vector<Stack> stacks;
  double seconds;  // 0 for the whole heap at one moment
};

// What was added between two readings. A stack that shrank counts as one that did not grow.
std::vector<Stack> growth_between(const Sites& before, const Sites& after, Symbols& symbols);

// The biggest stacks, for people.
std::string as_ranking(const HeapProfile& profile);

// "outer;inner LIVE_BYTES", a line for each stack.
std::string as_folded(const HeapProfile& profile);

// Gzipped, by pprof's profile.proto.
std::string as_pprof(const HeapProfile& profile);

}  // namespace poolalloc::cli
