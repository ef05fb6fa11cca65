// A command with all the processes that it starts, none of which can get away or stay behind.
//
// A keeper process stands between us and the command. Orphans become its children, so a daemon
// stays below it and its use of the CPU is counted. It ends the job when we ask, and also when we
// die.
#pragma once

#include <csignal>
#include <optional>
#include <string>
#include <vector>

#include "cli/support/descriptor.hpp"
#include "cli/support/proc.hpp"

namespace poolalloc::cli {

class Job {
 public:
  // From SIGTERM to SIGKILL.
  static constexpr int kStopSeconds = 10;

  struct Plan {
    std::vector<std::string> words;
    std::vector<std::string> settings{};  // NAME=value, added to the environment
    int input = -1;                       // -1 is /dev/null
    int output = -1;
    int errors = -1;
    // Then a signal that it sends to its own process group, as many servers do, misses us.
    bool own_session = false;
    unsigned timeout_seconds = 0;  // 0 for none
  };

  // Of the command's own process.
  struct Exit {
    int status;  // as from wait
    double seconds;
    double peak_mib;  // of it, or of a process that it waited for
  };

  // Of all processes.
  struct Totals {
    double cpu_seconds;
    double peak_mib;  // of the largest
    bool killed;      // SIGTERM was not enough
  };

  // The command starts with the signals in `mask` blocked. Throws Failure.
  Job(const Plan& plan, const sigset_t& mask);
  ~Job();
  Job(const Job&) = delete;
  Job& operator=(const Job&) = delete;

  // Can be read when the answer of one of the next two has changed.
  int news() const { return news_.get(); }
  std::optional<Exit> exit();
  bool all_ended();

  std::vector<Relative> processes() const { return descendants_of(keeper_); }

  // Ends what still runs, and waits for that.
  Totals stop();

 private:
  struct Report;
  class Keeper;

  void read_news();

  Report* report_;  // shared with the keeper
  Descriptor news_;
  pid_t keeper_;  // 0 once it has been waited for
  bool exited_ = false;
  bool all_ended_ = false;
};

}  // namespace poolalloc::cli
