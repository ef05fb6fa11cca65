// Samples a process for a while.
#pragma once

#include <cstdint>
#include <optional>

#include "cli/inspect/names/symbols.hpp"
#include "cli/inspect/target.hpp"

namespace poolalloc::cli {

struct Recording {
  Sites before;
  Sites midway;  // after a quarter to a half of the time
  Sites after;
  double seconds = 0;
  double midway_seconds = 0;
  std::optional<int64_t> heap_growth;  // of all live blocks, sampled or not
};

// Switches sampling on if it is not, shows progress on stderr, and switches it off again. A signal
// or the end of the process cuts it short, and what was seen until then is returned.
Recording record_growth(Target& target, double seconds, Symbols& symbols);

}  // namespace poolalloc::cli
