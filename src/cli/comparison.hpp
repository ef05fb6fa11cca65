// Measures one command under several allocators.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "cli/measured_run.hpp"
#include "cli/samples.hpp"

namespace poolalloc::cli {

struct Result {
  Allocator allocator;
  std::string problem;                     // of the run that put this allocator out
  std::map<std::string, Samples> metrics;  // empty if there is a problem
  std::vector<Timeline> timelines{};       // one for each sample, if they are kept
};

struct Comparison {
  Command command;
  size_t rounds = 1;
  bool warm_up = false;         // one run first that does not count, to fill the file cache
  std::vector<Result> results;  // the first is the baseline of all ratios
  std::string caveat;           // from the warm-up: why the results say little of the allocators
  std::set<std::string> notes;  // of all runs
  bool keeps_timelines = false;

  // The baseline's samples, or null if `metric` of `result` cannot be divided by them.
  const Samples* baseline_for(const Result& result, const std::string& metric) const;
};

// Called before each run, with `done` of `total` runs over.
using Progress = void (*)(size_t done, size_t total, const Allocator& next);

// Fills in the results. Each round runs every allocator once, in a changing order, so that neither
// a drifting machine nor a particular predecessor favours one of them.
void run_interleaved(Comparison& comparison, Progress progress);

}  // namespace poolalloc::cli
