#include "cli/compare_command.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <cstdlib>

#include "cli/comparison_output.hpp"
#include "cli/failure.hpp"
#include "cli/locate.hpp"
#include "cli/memory_chart.hpp"
#include "cli/program_file.hpp"
#include "cli/support/arguments.hpp"
#include "cli/support/output_file.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr char kHelp[] = R"(Usage: poolalloc compare [OPTION...] -- COMMAND [ARGUMENT...]
       poolalloc compare --load 'COMMAND' [--ready 'COMMAND'] [OPTION...] -- SERVER [ARGUMENT...]

Runs COMMAND many times, in turn under poolalloc, glibc and each of jemalloc, mimalloc,
gperftools and snmalloc that is installed, and compares time and the memory of all its processes.

  --runs N                 runs under each allocator (default 7, for a server 5)
  --allocator [NAME=]PATH  compare this library too; may be repeated
  --json                   print JSON instead of a table
  --svg FILE               also draw memory over time
  -h, --help               print this help

With --load, each run starts SERVER, waits until it is ready, times the load, lets it idle and stops
it. The two commands are for the shell, and keep their own allocator.

  --load 'COMMAND'         the work to give the server
  --ready 'COMMAND'        repeated until it succeeds; without it the server gets 1 s
  --ready-timeout SECONDS  how long to keep trying that (default 30)
  --idle SECONDS           the time from the load's end to the last look at memory (default 10)

Output is discarded. COMMAND, or the load, gets no input unless that is redirected from a file.
The exit status is 1 if a run failed under an allocator, or one could not serve its heap.
)";

constexpr long kMostRuns = 1000;
constexpr size_t kDefaultRuns = 7;
constexpr size_t kDefaultServerRuns = 5;

struct Request {
  bool help = false;
  bool json = false;
  std::optional<size_t> runs;
  std::optional<std::string> svg;
  Workload workload;
  std::string server_option;  // the last that means something only with --load
  std::vector<Allocator> named;
  std::vector<std::string> command;
};

size_t parse_runs(const std::string& text) {
  char* rest = nullptr;
  const long runs = std::strtol(text.c_str(), &rest, 10);
  if (*rest != '\0' || runs < 1 || runs > kMostRuns) {
    throw Failure(kWrongUsage, "--runs takes a number from 1 to " + std::to_string(kMostRuns) +
                                   ", not '" + text + "'");
  }
  return runs;
}

Request parse(std::span<char* const> arguments) {
  Request request;
  auto next = arguments.begin();
  while (next != arguments.end() && **next == '-') {
    const std::string word = *next++;
    const std::string option = word.substr(0, word.find('='));
    const auto value = [&]() -> std::string {
      std::string text;
      if (option != word) {
        text = word.substr(option.size() + 1);
      } else if (next != arguments.end() && std::string(*next) != "--") {
        text = *next++;
      }
      if (text.empty()) throw Failure(kWrongUsage, option + " needs a value");
      return text;
    };
    if (word == "--") break;
    if (word == "-h" || word == "--help") {
      request.help = true;
    } else if (word == "--json") {
      request.json = true;
    } else if (option == "--runs") {
      request.runs = parse_runs(value());
    } else if (option == "--allocator") {
      request.named.push_back(named_allocator(value()));
    } else if (option == "--svg") {
      request.svg = value();
    } else if (option == "--load") {
      request.workload.load = value();
    } else if (option == "--ready") {
      request.workload.ready = value();
      request.server_option = option;
    } else if (option == "--ready-timeout") {
      request.workload.ready_timeout_seconds = parse_seconds(option, value());
      request.server_option = option;
    } else if (option == "--idle") {
      request.workload.idle_seconds = parse_seconds(option, value(), 0);
      request.server_option = option;
    } else {
      throw Failure(kWrongUsage, "unknown option '" + word + "'");
    }
  }
  if (request.workload.load.empty() && !request.server_option.empty()) {
    throw Failure(kWrongUsage, request.server_option + " is for a server, and needs --load");
  }
  request.command.assign(next, arguments.end());
  return request;
}

// A named allocator takes the place of a found one of the same name.
std::vector<Result> contestants(const std::vector<Allocator>& named) {
  const std::string library = find_library();
  std::vector<Result> results = {{{"poolalloc", library, {}}, {}, {}}};
  for (const Allocator& peer : find_peers()) results.push_back({peer, {}, {}});
  for (const Allocator& allocator : named) {
    const auto has_name = [&](const Allocator& other) { return other.name == allocator.name; };
    if (std::count_if(named.begin(), named.end(), has_name) > 1) {
      throw Failure(kWrongUsage, "two allocators are named '" + allocator.name +
                                     "'; tell them apart with --allocator NAME=PATH");
    }
    auto place = std::find_if(results.begin(), results.end(),
                              [&](const Result& result) { return has_name(result.allocator); });
    if (place == results.end()) place = results.emplace(place);
    place->allocator = allocator;
  }
  return results;
}

// A terminal has one line, which is rewritten. Anything else gets a line for each run.
class ProgressLine {
 public:
  static void start_run(size_t done, size_t total, const Allocator& next) {
    run_ = formatted("run %zu of %zu: %s", done + 1, total, next.name.c_str());
    if (is_live()) return rewrite(run_);
    std::fprintf(stderr, "%s\n", run_.c_str());
  }
  static void show_state(const std::string& state) { rewrite(run_ + ", " + state); }
  static void erase() { rewrite(""); }

 private:
  static bool is_live() { return isatty(STDERR_FILENO) != 0; }
  static void rewrite(const std::string& line) {
    if (is_live()) std::fprintf(stderr, "\r\033[K%s", line.c_str());
  }

  static inline std::string run_;
};

void run_with_progress(Comparison& comparison) {
  comparison.command.report = ProgressLine::show_state;
  try {
    run_interleaved(comparison, ProgressLine::start_run);
  } catch (const Interrupted& interruption) {
    ProgressLine::erase();
    std::fputs("poolalloc compare: interrupted; what it had started is stopped\n", stderr);
    std::raise(interruption.signal);  // so that a shell's loop ends too
    throw;
  }
  ProgressLine::erase();
}

void warn_about_piped_input() {
  struct stat input {};
  if (fstat(STDIN_FILENO, &input) == 0 && S_ISFIFO(input.st_mode)) {
    std::fputs(
        "poolalloc compare: a pipe cannot be replayed, so the command gets no input; "
        "to give it some, use < FILE\n",
        stderr);
  }
}

}  // namespace

int compare_command(std::span<char* const> arguments) {
  const Request request = parse(arguments);
  if (request.help) {
    std::fputs(kHelp, stdout);
    return 0;
  }
  if (request.command.empty()) throw Failure(kWrongUsage, "no command to compare");
  const std::string program = find_command(request.command[0]);
  for (const auto& obstacle : {preload_obstacle(program), libc_obstacle(program)}) {
    if (obstacle) throw Failure(1, *obstacle + ", so no allocator can be preloaded into it");
  }
  if (const auto holder = bundled_jemalloc_holder(program)) {
    std::fprintf(stderr, "poolalloc compare: warning: %s %s\n", holder->c_str(), kBundledJemalloc);
  }
  std::optional<OutputFile> chart;
  if (request.svg) chart.emplace(*request.svg, 0644);
  if (chart && chart->is_stdout()) throw Failure(kWrongUsage, "--svg needs a file of its own");
  // Not in one initialiser: GCC 12 destroys nested members twice if a later one throws.
  Comparison comparison;
  comparison.command.words = request.command;
  comparison.command.follows_memory = true;
  if (!request.workload.load.empty()) comparison.command.workload = request.workload;
  comparison.rounds =
      request.runs.value_or(comparison.command.workload ? kDefaultServerRuns : kDefaultRuns);
  comparison.keeps_timelines = chart.has_value();
  comparison.warm_up = true;
  comparison.results = contestants(request.named);
  warn_about_piped_input();
  run_with_progress(comparison);

  const std::string output =
      request.json ? comparison_json(comparison) : comparison_text(comparison);
  std::fwrite(output.data(), 1, output.size(), stdout);
  const auto failed = [](const Result& result) { return !result.problem.empty(); };
  if (chart && !std::ranges::all_of(comparison.results, failed)) {
    chart->write(memory_chart_svg(comparison));
  }
  return std::ranges::any_of(comparison.results, failed) ? 1 : 0;
}

}  // namespace poolalloc::cli
