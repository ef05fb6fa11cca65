#include "cli/measured_run.hpp"

#include <sys/stat.h>
#include <sys/wait.h>

#include <cmath>
#include <cstdlib>

#include "cli/server_run.hpp"
#include "cli/support/wording.hpp"
#include "cli/watched_job.hpp"

namespace poolalloc::cli {
namespace {

// How long a daemon may outlast the command that started it. It must not serve the next run, which
// is credited to another allocator.
constexpr int kStragglerSeconds = 2;

std::string describe_failure(int status, const Command& command) {
  const bool late = WIFSIGNALED(status) && WTERMSIG(status) == SIGALRM;
  if (!late || command.timeout_seconds == 0) return describe_status(status);
  return "still running after " + std::to_string(command.timeout_seconds) + " s";
}

void read_metrics(const std::string& output, std::map<std::string, double>& metrics) {
  for (size_t start = 0, end = 0; start < output.size(); start = end + 1) {
    end = std::min(output.find('\n', start), output.size());
    const std::string line = output.substr(start, end - start);
    const size_t space = line.find(' ');
    if (space == std::string::npos || space + 1 == line.size()) continue;
    char* rest = nullptr;
    const double value = std::strtod(&line[space + 1], &rest);
    if (*rest == '\0' && std::isfinite(value)) metrics[line.substr(0, space)] = value;
  }
}

Run measure_program(const Command& command, const Allocator& allocator, int input) {
  const MemoryFile output;
  const MemoryFile errors;
  WatchedJob watched(command, allocator,
                     {.words = {},
                      .input = input,
                      .output = command.prints_metrics ? output.descriptor() : -1,
                      .errors = errors.descriptor()});
  Job& job = watched.job();
  const auto exited = [&] {
    errors.forget_all_but_the_end();
    return job.exit().has_value();
  };
  watched.await(exited, INFINITY, &job, "running");
  const Job::Exit exit = job.exit().value_or(Job::Exit{});
  const bool stragglers = exit.status == 0 && !watched.await([&] { return job.all_ended(); },
                                                             kStragglerSeconds, &job, "ending");
  if (stragglers && command.follows_memory) watched.sample();

  Run run = watched.finish();
  if (exit.status != 0 && !run.findings.stopped) {
    run.findings.problem = "failed: " + describe_failure(exit.status, command) + last_words(errors);
  }
  if (stragglers) {
    run.notes.insert(formatted(
        "The command left processes running, which were counted for %d s more and then stopped. "
        "For a server, use --load.",
        kStragglerSeconds));
  }
  run.metrics[kSeconds] = exit.seconds;
  run.metrics[kPeakMib] = exit.peak_mib;
  read_metrics(output.read(), run.metrics);
  return run;
}

}  // namespace

Run measure_run(const Command& command, const Allocator& allocator) {
  struct stat status {};
  const int input =
      fstat(STDIN_FILENO, &status) == 0 && S_ISREG(status.st_mode) ? STDIN_FILENO : -1;
  const off_t position = lseek(input, 0, SEEK_CUR);
  Run run = command.workload ? measure_server(command, *command.workload, allocator, input)
                             : measure_program(command, allocator, input);
  lseek(input, position, SEEK_SET);
  if (!run.findings.problem.empty()) run.metrics.clear();
  return run;
}

}  // namespace poolalloc::cli
