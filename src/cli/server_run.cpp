#include "cli/server_run.hpp"

#include <sys/wait.h>

#include <climits>
#include <cmath>
#include <cstdlib>

#include "cli/support/wording.hpp"
#include "cli/watched_job.hpp"

namespace poolalloc::cli {
namespace {

constexpr double kReadyPauseSeconds = 0.1;
// A load often fails a moment before the server's end shows, which is the better explanation.
constexpr double kLastGaspSeconds = 0.2;

// Why this run has no result.
struct Setback : std::runtime_error {
  using runtime_error::runtime_error;
};

class ServerRun {
 public:
  ServerRun(const Command& command, const Workload& workload, const Allocator& allocator)
      : workload_(workload),
        allocator_(allocator),
        server_(command, allocator,
                {.words = {},
                 .output = log_.descriptor(),
                 .errors = log_.descriptor(),
                 .own_session = true}) {}

  Run measure(int input) {
    std::map<std::string, double> metrics;
    std::string problem;
    double load_end = 0;
    try {
      await_ready();
      metrics[kSeconds] = run_load(input);
      server_.sample();
      load_end = server_.elapsed();
      require_allocator();
      pause(workload_.idle_seconds, "idle", "while it idled");
      metrics[kIdleMib] = server_.sample();
    } catch (const Setback& setback) {
      problem = setback.what();
    }
    const bool daemon = problem.empty() && server_.job().exit();
    Run run = server_.finish();
    if (!problem.empty() && !run.findings.stopped) run.findings.problem = problem;
    if (daemon) {
      run.notes.insert("The server went into the background, and was measured and stopped there.");
    }
    run.timeline.load_end = load_end;
    run.metrics.merge(metrics);
    run.metrics[kCpuSeconds] = server_.totals().cpu_seconds;
    run.metrics[kPeakMib] = server_.totals().peak_mib;
    return run;
  }

 private:
  // A first process that succeeds and leaves others has started a daemon.
  void require_server(const char* when) {
    log_.forget_all_but_the_end();
    const bool all_ended = server_.job().all_ended();
    const auto exit = server_.job().exit();
    if (!exit || (exit->status == 0 && !all_ended)) return;
    throw Setback(std::string("the server ended ") + when +
                  (exit->status == 0 ? "" : ": " + describe_status(exit->status)) +
                  last_words(log_));
  }

  void pause(double seconds, const char* phase, const char* when) {
    const auto never = [&] {
      require_server(when);
      return false;
    };
    server_.await(never, seconds, nullptr, phase);
  }

  // With the environment that we were given, and so with its own allocator. Nothing if it is still
  // running after `seconds`.
  std::optional<Job::Exit> run_shell(const std::string& script, int input, const MemoryFile& output,
                                     double seconds, const char* phase, const char* when) {
    Job job({.words = {"/bin/sh", "-c", script},
             .input = input,
             .output = output.descriptor(),
             .errors = output.descriptor(),
             .own_session = true},
            server_.mask_for_jobs());
    const auto exited = [&] {
      require_server(when);
      output.forget_all_but_the_end();
      return job.exit().has_value();
    };
    return server_.await(exited, seconds, &job, phase) ? job.exit() : std::nullopt;
  }

  void await_ready() {
    constexpr const char* kWhen = "before it was ready";
    if (workload_.ready.empty()) return pause(Workload::kUncheckedStartSeconds, "starting", kWhen);
    const double deadline = server_.elapsed() + workload_.ready_timeout_seconds;
    std::string answer = "did not end";
    while (server_.elapsed() < deadline) {
      const MemoryFile output;
      const auto exit =
          run_shell(workload_.ready, -1, output, deadline - server_.elapsed(), "starting", kWhen);
      if (!exit) break;
      if (exit->status == 0) return;
      answer = "gave " + describe_status(exit->status) + last_words(output);
      if (WIFEXITED(exit->status) && WEXITSTATUS(exit->status) == kNotFound) {
        throw Setback("the --ready command was not found" + last_words(output));
      }
      pause(kReadyPauseSeconds, "starting", kWhen);
    }
    const std::string log = last_words(log_);
    throw Setback(formatted("the server was not ready after %g s (see --ready-timeout): ",
                            workload_.ready_timeout_seconds) +
                  "the --ready command " + answer +
                  (log.empty() ? "" : "\nThe server wrote:" + log));
  }

  double run_load(int input) {
    constexpr const char* kWhen = "during the load";
    const MemoryFile output;
    const Job::Exit exit =
        run_shell(workload_.load, input, output, INFINITY, "load", kWhen).value_or(Job::Exit{});
    if (exit.status == 0) return exit.seconds;
    pause(kLastGaspSeconds, "load", kWhen);
    throw Setback("the load failed" +
                  std::string(workload_.ready.empty() ? " (without --ready it may be early)" : "") +
                  ": " + describe_status(exit.status) + last_words(output));
  }

  // A launcher that changes the user or clears the environment takes the probe away too, so that
  // only the launcher has reported.
  void require_allocator() {
    char library[PATH_MAX];
    if (realpath(allocator_.library.c_str(), library) == nullptr) return;
    std::string largest;
    uint64_t most = 0;
    for (const Relative& process : server_.job().processes()) {
      const std::string folder = live_folder(folder_of(process.pid));
      const uint64_t own = footprint_in(contents(folder + "/status")).anonymous;
      if (own <= most) continue;
      most = own;
      largest = folder;
    }
    const std::string maps = most != 0 ? contents(largest + "/maps") : "";
    if (maps.empty() || maps.find(std::strrchr(library, '/')) != std::string::npos) return;
    throw Setback("not loaded: " + printable(name_in(largest)) +
                  " runs without it; start the server directly, as the user that it runs as");
  }

  const Workload& workload_;
  const Allocator& allocator_;
  MemoryFile log_;
  WatchedJob server_;
};

}  // namespace

Run measure_server(const Command& command, const Workload& workload, const Allocator& allocator,
                   int input) {
  return ServerRun(command, workload, allocator).measure(input);
}

}  // namespace poolalloc::cli
