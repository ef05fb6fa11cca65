// The suite's way into the measuring code of `poolalloc compare`. Prints JSON as that does.
//
//   measure --peers     prints the installed allocators as NAME=PATH
//   measure ROUNDS WARM_UP TIMEOUT (NAME=PATH [--set VARIABLE=VALUE]...)... -- COMMAND...
#include <cstdio>
#include <string>
#include <vector>

#include "cli/comparison_output.hpp"
#include "cli/failure.hpp"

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

void measure(const std::vector<std::string>& words) {
  if (words.size() == 1 && words[0] == "--peers") {
    for (const Allocator& peer : find_peers()) {
      std::printf("%s=%s\n", peer.name.c_str(), peer.library.c_str());
    }
    return;
  }
  Comparison comparison = parse(words);
  run_interleaved(comparison, nullptr);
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
