// Runs a command once under an allocator and measures it.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include "cli/allocators.hpp"
#include "cli/load_check.hpp"
#include "cli/timeline.hpp"

namespace poolalloc::cli {

// What is done with a command that is a server. The two texts are for the shell.
struct Workload {
  std::string load;
  std::string ready;  // if empty, the server gets kUncheckedStartSeconds
  double ready_timeout_seconds = 30;
  double idle_seconds = 10;

  static constexpr double kUncheckedStartSeconds = 1;
};

struct Command {
  std::vector<std::string> words;
  // Whether its output has lines "NAME NUMBER" that add metrics, or replace the measured ones.
  bool prints_metrics = false;
  unsigned timeout_seconds = 0;  // 0 for none
  // Whether to sample all its processes, for kTotalPeakMib and a timeline. A server needs it.
  bool follows_memory = false;
  std::optional<Workload> workload{};
  // Told several times a second how a run is going. May be empty.
  std::function<void(const std::string&)> report{};
};

// The time of the command, or of a server's load.
inline constexpr const char* kSeconds = "seconds";
// The peak resident size of the largest process: the command, or one that was waited for under it.
// Of a server, any of its processes.
inline constexpr const char* kPeakMib = "peak_mib";
// The peak of all its processes together, with shared pages counted once.
inline constexpr const char* kTotalPeakMib = "total_peak_mib";
// Only of a server: the same after idling, and its CPU time from start to stop.
inline constexpr const char* kIdleMib = "idle_mib";
inline constexpr const char* kCpuSeconds = "cpu_seconds";

struct Run {
  std::map<std::string, double> metrics;  // empty if there is a problem
  Findings findings;                      // the problem may also be that the command failed
  Timeline timeline{};
  std::set<std::string> notes{};  // sentences
};

// A signal has asked us to end. By the time that this is caught, the run's processes are gone.
struct Interrupted : std::runtime_error {
  explicit Interrupted(int number) : runtime_error("interrupted"), signal(number) {}
  int signal;
};

// The command's output is discarded. Its input is this process's if that is a regular file, read
// from the same place on every run, and otherwise empty. For a server, that input is the load's.
// No process is left behind.
Run measure_run(const Command& command, const Allocator& allocator);

}  // namespace poolalloc::cli
