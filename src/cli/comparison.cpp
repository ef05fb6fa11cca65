#include "cli/comparison.hpp"

namespace poolalloc::cli {
namespace {

// glibc has no operator new, so that of an allocator which the program links would stay in use.
// The first run finds that out, and from then on `allocator` brings the C++ runtime's.
Run measure_whole_heap(const Command& command, Allocator& allocator) {
  Run run = measure_run(command, allocator);
  if (run.findings.cxx_runtime.empty() || !allocator.cxx_runtime.empty()) return run;
  allocator.cxx_runtime = run.findings.cxx_runtime;
  return measure_run(command, allocator);
}

}  // namespace

const Samples* Comparison::baseline_for(const Result& result, const std::string& metric) const {
  const auto found = results[0].metrics.find(metric);
  const bool usable = &result != results.data() && found != results[0].metrics.end() &&
                      found->second.size() == result.metrics.at(metric).size() &&
                      spread_of(found->second).min > 0;
  return usable ? &found->second : nullptr;
}

void run_interleaved(Comparison& comparison, Progress progress) {
  const size_t count = comparison.results.size();
  const size_t total = comparison.rounds * count + (comparison.warm_up ? 1 : 0);
  size_t done = 0;
  const auto run_once = [&](Result& result, bool counts) {
    ++done;
    if (!result.problem.empty()) return;
    if (progress != nullptr) progress(done - 1, total, result.allocator);
    Command command = comparison.command;
    if (!counts) {
      result.allocator.settings.emplace_back(LoadCheck::kShareSetting);
      if (command.workload) command.workload->idle_seconds = 0;
    }
    const Run run = measure_whole_heap(command, result.allocator);
    comparison.notes.insert(run.notes.begin(), run.notes.end());
    result.problem = run.findings.problem;
    if (!result.problem.empty()) result.metrics.clear();
    if (!counts) {
      result.allocator.settings.pop_back();
      comparison.caveat = run.findings.caveat;
      return;
    }
    for (const auto& [metric, value] : run.metrics) result.metrics[metric].push_back(value);
    if (comparison.keeps_timelines) result.timelines.push_back(run.timeline);
  };

  if (comparison.warm_up) run_once(comparison.results[0], false);
  for (size_t round = 0; round < comparison.rounds; ++round) {
    for (size_t turn = 0; turn < count; ++turn) {
      const size_t step = round % 2 == 0 ? turn : count - turn;
      run_once(comparison.results[(round + step) % count], true);
    }
  }
}

}  // namespace poolalloc::cli
