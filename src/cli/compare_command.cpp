#include "cli/compare_command.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>

#include "cli/comparison_output.hpp"
#include "cli/failure.hpp"
#include "cli/locate.hpp"

namespace poolalloc::cli {
namespace {

constexpr const char* kHelp =
    "Usage: poolalloc compare [OPTION...] -- COMMAND [ARGUMENT...]\n"
    "\n"
    "Runs COMMAND many times, in turn under poolalloc, glibc and each of jemalloc, mimalloc,\n"
    "gperftools and snmalloc that is installed, and compares time and peak memory.\n"
    "\n"
    "  --runs N                 runs under each allocator (default 7)\n"
    "  --allocator [NAME=]PATH  compare this library too; may be repeated\n"
    "  --json                   print JSON instead of a table\n"
    "  -h, --help               print this help\n"
    "\n"
    "COMMAND's output is discarded. It gets no input unless that is redirected from a file.\n"
    "The exit status is 1 if COMMAND failed under an allocator, or one could not serve its heap.\n";

constexpr long kMostRuns = 1000;

struct Request {
  bool help = false;
  bool json = false;
  size_t runs = 7;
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
      if (option != word) return word.substr(option.size() + 1);
      if (next != arguments.end() && std::string(*next) != "--") return *next++;
      throw Failure(kWrongUsage, option + " needs a value");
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
    } else {
      throw Failure(kWrongUsage, "unknown option '" + word + "'");
    }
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

constexpr const char* kEraseLine = "\r\033[K";

void show_progress(size_t done, size_t total, const Allocator& next) {
  const bool terminal = isatty(STDERR_FILENO) != 0;
  std::fprintf(stderr, "%srun %zu of %zu: %s%s", terminal ? kEraseLine : "", done + 1, total,
               next.name.c_str(), terminal ? "" : "\n");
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
  if (const auto obstacle = preload_obstacle(find_command(request.command[0]))) {
    throw Failure(1, *obstacle + ", so no allocator can be preloaded into it");
  }
  // Not in one initialiser: GCC 12 destroys nested members twice if a later one throws.
  Comparison comparison;
  comparison.command.words = request.command;
  comparison.rounds = request.runs;
  comparison.warm_up = true;
  comparison.results = contestants(request.named);
  warn_about_piped_input();
  run_interleaved(comparison, show_progress);
  if (isatty(STDERR_FILENO) != 0) std::fputs(kEraseLine, stderr);

  const std::string output =
      request.json ? comparison_json(comparison) : comparison_text(comparison);
  std::fwrite(output.data(), 1, output.size(), stdout);
  return std::any_of(comparison.results.begin(), comparison.results.end(),
                     [](const Result& result) { return !result.problem.empty(); })
             ? 1
             : 0;
}

}  // namespace poolalloc::cli
