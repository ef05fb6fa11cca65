// poolalloc stats: one look at a process.
#include <cstdio>

#include "cli/inspect/arguments.hpp"
#include "cli/inspect/commands.hpp"
#include "cli/inspect/stats_output.hpp"
#include "cli/inspect/target.hpp"

namespace poolalloc::cli {
namespace {

constexpr char kStatsHelp[] = R"(Usage: poolalloc stats PID [--json | --prometheus]

Splits the memory of a running process into live blocks, cached blocks, gaps between live blocks,
free pages, metadata and what is not the heap, and says which dominates.

  --json        print JSON
  --prometheus  print metrics in Prometheus's text format
  -h, --help    print this help

The process must run on poolalloc, and you must be allowed to debug it. It is not stopped.
)";

}  // namespace

int stats_command(std::span<char* const> words) {
  const Arguments arguments(words, {"--json", "--prometheus"});
  if (arguments.wants_help()) {
    std::fputs(kStatsHelp, stdout);
    return 0;
  }
  const bool json = arguments.has("--json");
  const bool prometheus = arguments.has("--prometheus");
  if (json && prometheus) throw Failure(kWrongUsage, "choose one of --json and --prometheus");
  const auto format = json ? as_json : prometheus ? as_prometheus : as_text;
  std::fputs(format(Target(arguments.pid()).look()).c_str(), stdout);
  return 0;
}

}  // namespace poolalloc::cli
