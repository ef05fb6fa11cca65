// Has a file parsed by a child process with no rights, and with limits on its time and memory.
#pragma once

#include <string>
#include <vector>

#include "cli/inspect/names/parser.hpp"
#include "cli/inspect/names/target_files.hpp"

namespace poolalloc::cli {

inline constexpr int kSecondsPerFile = 10;
inline constexpr int kSecondsForAllFiles = 30;

struct Answer {
  std::vector<std::vector<Frame>> frames;  // for each address; empty if nothing was found
  std::string problem;                     // why some may be missing
};

// Gives up at `deadline`, if that is sooner than its own limit. Throws Unreadable.
Answer look_up(const Question& question, const TargetFiles& files, double deadline,
               Allowance& allowance);

}  // namespace poolalloc::cli
