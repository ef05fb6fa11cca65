// The suite's way into the measuring code of `poolalloc compare`. Prints JSON as that does.
//
//   measure --peers     prints the installed allocators as NAME=PATH
//   measure --sharing   prints 1 if memory can be measured while other programs run, or else 0
//   measure ROUNDS WARM_UP TIMEOUT (NAME=PATH [--set VARIABLE=VALUE]...)... -- COMMAND...
#include <cstdio>
#include <string>
#include <vector>

#include "cli/comparison_output.hpp"
#include "cli/failure.hpp"
#include "peak_watcher.hpp"

namespace poolalloc::cli {
namespace {

Comparison parse(const std::vector<std::string>& words) {
  Comparison comparison;
  comparison.rounds = std::stoul(words.at(0));
  comparison.warm_up = words.at(1) == "1";
  comparison.command.timeout_seconds = std::stoul(words.at(2));
  comparison.command.prints_metrics = true;
  size_t next = 3;
  do {
    Allocator allocator = named_allocator(words.at(next++));
    for (; words.at(next) == "--set"; next += 2) allocator.settings.push_back(words.at(next + 1));
    comparison.results.push_back({allocator, {}, {}});
  } while (words.at(next) != "--");
  comparison.command.words.assign(words.begin() + static_cast<ptrdiff_t>(next) + 1, words.end());
  if (comparison.command.words.empty()) throw Failure(kWrongUsage, "no command");
  return comparison;
}

// Like run_interleaved, with peaks that include hidden memory.
void run_watched(Comparison& comparison) {
  static bench::PeakWatcher watcher;
  static std::map<std::string, Samples> peaks;  // by allocator
  static const Allocator* running = nullptr;
  static constexpr auto kEndRun = [] {
    const double peak = watcher.take_mib();
    if (running != nullptr) peaks[running->name].push_back(peak);
  };
  run_interleaved(comparison, [](size_t /*done*/, size_t /*total*/, const Allocator& next) {
    kEndRun();
    running = &next;
  });
  kEndRun();
  for (Result& result : comparison.results) {
    if (!result.problem.empty()) continue;
    Samples& marks = result.metrics.at(kPeakMib);
    // From the last, as a warm-up has no mark.
    std::transform(marks.rbegin(), marks.rend(), peaks[result.allocator.name].rbegin(),
                   marks.rbegin(), [](double mark, double peak) { return std::max(mark, peak); });
  }
}

void measure(const std::vector<std::string>& words) {
  if (words.size() == 1 && words[0] == "--peers") {
    for (const Allocator& peer : find_peers()) {
      std::printf("%s=%s\n", peer.name.c_str(), peer.library.c_str());
    }
    return;
  }
  if (words.size() == 1 && words[0] == "--sharing") {
    std::puts(bench::held_is_per_process() ? "1" : "0");
    return;
  }
  Comparison comparison = parse(words);
  run_watched(comparison);
  std::fputs(comparison_json(comparison).c_str(), stdout);
}

}  // namespace
}  // namespace poolalloc::cli

int main(int count, char** words) {
  try {
    poolalloc::cli::measure({words + 1, words + count});
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "measure: %s\n", error.what());
    return 2;
  }
}
