#include "cli/measured_run.hpp"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <cmath>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <ctime>

#include "cli/locate.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kErrorBytesShown = 600;

double now() {
  timespec time{};
  clock_gettime(CLOCK_MONOTONIC, &time);
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
}

// glibc is preloaded like the others, for programs that link another allocator. It goes last, or
// it would hide the wrappers of libraries that the user preloads.
std::vector<std::string> settings_for(const Allocator& allocator, const LoadCheck& check) {
  std::vector<std::string> settings = preload_settings(allocator.library);
  const char* inherited = std::getenv("LD_PRELOAD");
  if (inherited != nullptr && is_glibc(allocator)) {
    settings[0] = std::string("LD_PRELOAD=") + inherited + ":" + allocator.library;
  }
  if (!allocator.cxx_runtime.empty()) settings[0] += ":" + allocator.cxx_runtime;
  settings[0].insert(settings[0].find('=') + 1, check.probe_path() + ":");
  settings.push_back(check.probe_setting());
  settings.insert(settings.end(), allocator.settings.begin(), allocator.settings.end());
  return settings;
}

struct Streams {
  MemoryFile output;
  MemoryFile errors;
  MemoryFile start_time;
};

[[noreturn]] void become_command(const Command& command, std::vector<std::string> settings,
                                 const Streams& streams) {
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  const int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
  struct stat input {};
  if (fstat(STDIN_FILENO, &input) != 0 || !S_ISREG(input.st_mode)) dup2(nothing, STDIN_FILENO);
  dup2(command.prints_metrics ? streams.output.descriptor() : nothing, STDOUT_FILENO);
  dup2(streams.errors.descriptor(), STDERR_FILENO);
  for (std::string& setting : settings) putenv(setting.data());
  std::vector<char*> words;
  for (const std::string& word : command.words) words.push_back(const_cast<char*>(word.c_str()));
  words.push_back(nullptr);
  alarm(command.timeout_seconds);
  const double start = now();
  if (write(streams.start_time.descriptor(), &start, sizeof start) == sizeof start) {
    execvp(words[0], words.data());
  }
  std::perror(words[0]);
  _exit(kCannotExecute);
}

std::string describe_failure(int status, const Command& command, const MemoryFile& errors) {
  std::string text = "failed: ";
  if (WIFEXITED(status)) {
    text += "exit status " + std::to_string(WEXITSTATUS(status));
  } else if (WTERMSIG(status) == SIGALRM && command.timeout_seconds != 0) {
    text += "still running after " + std::to_string(command.timeout_seconds) + " s";
  } else {
    text += "signal " + std::to_string(WTERMSIG(status)) + " (" + strsignal(WTERMSIG(status)) + ")";
  }
  std::string last_words = errors.read(kErrorBytesShown);
  last_words.erase(last_words.find_last_not_of('\n') + 1);
  return last_words.empty() ? text : text + "\n" + last_words;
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

}  // namespace

Run measure_run(const Command& command, const Allocator& allocator) {
  const LoadCheck check;
  const Streams streams;
  std::vector<std::string> settings = settings_for(allocator, check);
  const off_t input_position = lseek(STDIN_FILENO, 0, SEEK_CUR);
  std::signal(SIGCHLD,
              SIG_DFL);  // if it was inherited as ignored, there would be nothing to wait for

  // A process's peak includes what it had before exec. After vfork or posix_spawn that is all of
  // this process; after fork only its written pages, fewer than any program needs to start.
  const pid_t child = fork();
  if (child < 0) throw Failure(kCannotPrepare, std::string("fork: ") + std::strerror(errno));
  if (child == 0) become_command(command, std::move(settings), streams);
  int status = 0;
  rusage usage{};
  while (wait4(child, &status, 0, &usage) < 0) {
    if (errno != EINTR) throw Failure(1, std::string("wait4: ") + std::strerror(errno));
  }
  const double end = now();
  lseek(STDIN_FILENO, input_position, SEEK_SET);

  Run run{{}, check.findings(allocator.library)};
  if (status != 0 && !run.findings.stopped) {
    run.findings.problem = describe_failure(status, command, streams.errors);
  }
  if (!run.findings.problem.empty()) return run;
  double start = 0;
  streams.start_time.read().copy(reinterpret_cast<char*>(&start), sizeof start);
  run.metrics = {{kSeconds, end - start}, {kPeakMib, static_cast<double>(usage.ru_maxrss) / 1024}};
  read_metrics(streams.output.read(), run.metrics);
  return run;
}

}  // namespace poolalloc::cli
