// poolalloc profile: finds the call stacks that hold a process's memory.
#include <cstdio>

#include "cli/inspect/commands.hpp"
#include "cli/inspect/heap_profile.hpp"
#include "cli/inspect/recording.hpp"
#include "cli/program_file.hpp"
#include "cli/support/arguments.hpp"
#include "cli/support/output_file.hpp"
#include "cli/support/wording.hpp"
#include "profile/sampler.hpp"

namespace poolalloc::cli {
namespace {

constexpr double kDefaultSeconds = 30;

constexpr char kProfileHelp[] = R"(Usage: poolalloc profile PID [--seconds N] [-o FILE] [--folded]

Switches sampling on in a running process, prints the call stacks that grew most, and switches it
off again. For a process that was started with POOLALLOC_PROFILE it gives the whole live heap at
once, unless --seconds is given.

  --seconds N  how long to sample (default 30); Ctrl-C stops early and keeps the result
  -o FILE      where the profile goes (default poolalloc-PID.pb.gz); - is stdout
  --folded     write folded stacks, to stdout by default, and not pprof's format
  -h, --help   print this help

The profile holds the names, so pprof needs no binary: go tool pprof -http=: FILE
)";

// A profile shows where the process's code lies, which an attacker of it would like to know.
constexpr mode_t kProfileMode = 0600;

std::string output_path(const Arguments& arguments) {
  if (const auto path = arguments.value("-o")) return *path;
  if (arguments.has("--folded")) return "-";
  return OutputFile::free_name(formatted("poolalloc-%d", arguments.pid()), ".pb.gz");
}

bool pools_small_objects(const Process& process, const Symbols& symbols) {
  using namespace std::string_literals;
  return symbols.has_python() &&
         ('\0' + contents(process.folder() + "/environ")).find("\0PYTHONMALLOC=malloc"s) ==
             std::string::npos;
}

std::string summary_of(const HeapProfile& profile, const Recording& recording) {
  uint64_t live = 0;
  uint64_t allocated = 0;
  for (const Stack& stack : profile.stacks) {
    live += stack.live_bytes;
    allocated += stack.allocated_bytes;
  }
  if (profile.seconds == 0) return "The live heap holds about " + amount(live) + ".\n";
  const std::string period = "In " + duration(profile.seconds);
  if (allocated == 0) {
    return period + " it allocated too little to be sampled: one block in every " +
           amount(profile::Sampler::kWindow) + " is. Try more --seconds.\n";
  }
  std::string text =
      period + " it allocated about " + amount(allocated) + " and kept " + amount(live) + ".";
  // Much less than was kept means that new blocks replaced old ones, as in a cache.
  if (recording.heap_growth) {
    text += " All live blocks together changed by " + signed_amount(*recording.heap_growth) + ".";
  }
  return text + "\n";
}

void take_profile(Target& target, std::optional<double> seconds, bool folded,
                  const OutputFile& output) {
  Allowance& allowance = target.allowance();
  Symbols symbols(target.process(), allowance);
  const bool pools = pools_small_objects(target.process(), symbols);
  Recording recording;
  if (!seconds && target.record().sampling == stats::kSamplingSinceStart) {
    recording.after = target.sites({});
    symbols.open_files(recording.after);
  } else {
    recording = record_growth(target, seconds.value_or(kDefaultSeconds), symbols);
  }
  HeapProfile profile = growth_in(recording, symbols, allowance);
  if (pools) profile.caveats.push_back(kPythonPools + std::string("."));
  for (const std::string& caveat : profile.caveats) std::fprintf(stderr, "%s\n", caveat.c_str());

  // The ranking comes first, so that a full disk does not lose it too.
  std::fputs(summary_of(profile, recording).c_str(), output.is_stdout() ? stderr : stdout);
  if (!output.is_stdout()) std::fputs(as_ranking(profile, allowance).c_str(), stdout);
  output.write(folded ? as_folded(profile, allowance) : as_pprof(profile));
  if (!output.is_stdout()) std::printf("\nWrote %s\n", output.path().c_str());
}

}  // namespace

int profile_command(std::span<char* const> words) {
  const Arguments arguments(words, {"--folded"}, {"--seconds", "-o"});
  if (arguments.wants_help()) {
    std::fputs(kProfileHelp, stdout);
    return 0;
  }
  const bool folded = arguments.has("--folded");
  const std::optional<double> seconds = arguments.seconds("--seconds");
  Target target(arguments.pid());
  const OutputFile output(output_path(arguments), kProfileMode);
  if (!folded && output.is_terminal()) {
    throw Failure(kWrongUsage, "a pprof file is not for a terminal; name a file, or add --folded");
  }
  try {
    take_profile(target, seconds, folded, output);
  } catch (const Unreadable& problem) {
    throw target.process().failure(problem.what());
  }
  return 0;
}

}  // namespace poolalloc::cli
