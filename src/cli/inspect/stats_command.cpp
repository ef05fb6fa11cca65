// poolalloc stats: one look at a process or a service.
#include <cstdio>

#include "cli/inspect/commands.hpp"
#include "cli/inspect/selection.hpp"
#include "cli/inspect/stats_output.hpp"
#include "cli/inspect/target.hpp"
#include "cli/support/arguments.hpp"

namespace poolalloc::cli {
namespace {

constexpr char kStatsHelp[] = R"(Usage: poolalloc stats PID... [--tree] [--json | --prometheus]
       poolalloc stats --cgroup PATH [--json | --prometheus]

Splits the memory of a running process into live blocks, cached blocks, gaps between live blocks,
free pages, metadata and what is not the heap, and says which dominates.

  --json              print JSON
  --prometheus        print metrics in Prometheus's text format
  -h, --help          print this help

The process must run on poolalloc, and you must be allowed to debug it. It is not stopped.
)";

}  // namespace

int stats_command(std::span<char* const> words) {
  const Arguments arguments(words, {"--json", "--prometheus", "--tree"}, {"--cgroup"});
  if (arguments.wants_help()) {
    std::printf("%s%s", kStatsHelp, kSelectionHelp);
    return 0;
  }
  const bool json = arguments.has("--json");
  const bool prometheus = arguments.has("--prometheus");
  if (json && prometheus) throw Failure(kWrongUsage, "choose one of --json and --prometheus");
  const auto format = [&](const auto& seen) {
    return json ? as_json(seen) : prometheus ? as_prometheus(seen) : as_text(seen);
  };
  Selection selection(arguments);
  const std::optional<pid_t> pid = selection.lone_process();
  std::fputs((pid ? format(Target(*pid).look()) : format(selection.first_look())).c_str(), stdout);
  return 0;
}

}  // namespace poolalloc::cli
