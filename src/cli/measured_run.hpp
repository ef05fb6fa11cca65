// Runs a command once under an allocator and measures it.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "cli/allocators.hpp"
#include "cli/load_check.hpp"

namespace poolalloc::cli {

struct Command {
  std::vector<std::string> words;
  // Whether its output has lines "NAME NUMBER" that add metrics, or replace the measured ones.
  bool prints_metrics = false;
  unsigned timeout_seconds = 0;  // 0 for none
};

inline constexpr const char* kSeconds = "seconds";
// The peak resident size of the largest process: the command, or one that was waited for under it.
inline constexpr const char* kPeakMib = "peak_mib";

struct Run {
  std::map<std::string, double> metrics;  // empty if there is a problem
  Findings findings;                      // the problem may also be that the command failed
};

// The command's output is discarded. Its input is this process's if that is a regular file, read
// from the same place on every run, and otherwise empty.
Run measure_run(const Command& command, const Allocator& allocator);

}  // namespace poolalloc::cli
