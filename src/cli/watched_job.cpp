#include "cli/watched_job.hpp"

#include <sys/wait.h>

#include <algorithm>
#include <cstdlib>
#include <ctime>

#include "base/bits.hpp"
#include "cli/locate.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kErrorBytesShown = 600;
constexpr double kLongestWaitSeconds = 0.1;

// Samples take at most a twentieth of one CPU, however many processes and pages there are.
constexpr double kLeastSampleSeconds = 0.01;
constexpr double kPausePerCost = 20;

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

Job::Plan completed(Job::Plan plan, const Command& command, std::vector<std::string> settings) {
  plan.words = command.words;
  plan.settings = std::move(settings);
  plan.timeout_seconds = command.timeout_seconds;
  return plan;
}

double own_cpu_seconds() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
}

// The shares leave out part of what is shared with other programs, such as libc's code, so they can
// add up to less than one process has. For a lone process they are not worth their cost.
uint64_t memory_of(const std::vector<Relative>& processes) {
  uint64_t largest = 0;
  for (const Relative& process : processes) {
    const std::string status = contents(live_folder(folder_of(process.pid)) + "/status");
    largest = std::max(largest, footprint_in(status).total());
  }
  if (processes.size() < 2) return largest;
  uint64_t sum = 0;
  for (const Footprint& share : shares_of(processes)) sum += share.total();
  return std::max(sum, largest);
}

}  // namespace

WatchedJob::WatchedJob(const Command& command, const Allocator& allocator, Job::Plan plan)
    : command_(command),
      allocator_(allocator),
      job_(completed(std::move(plan), command, settings_for(allocator, check_)), mask_for_jobs()),
      next_sample_(start_ + kLeastSampleSeconds) {}

bool WatchedJob::await(const std::function<bool()>& done, double seconds, const Job* source,
                       const char* phase) {
  const double start = steady_time();
  for (double next_report = start; !done();) {
    const double now = steady_time();
    if (now >= start + seconds) return false;
    double wake = start + seconds;
    if (command_.follows_memory) {
      if (now >= next_sample_) sample();
      wake = std::min({wake, next_sample_, now + kLongestWaitSeconds});
    }
    if (command_.report && now >= next_report) {
      next_report = now + kLongestWaitSeconds;
      command_.report(
          formatted("%s %s, %.0f MiB", phase, duration(now - start).c_str(), timeline_.last().mib));
    }
    const Waiter::Event event = waiter_.wait_until(wake, source != nullptr ? source->news() : -1);
    if (event == Waiter::Event::kQuit) throw Interrupted(waiter_.quit_signal());
    if (event == Waiter::Event::kSuspend) Waiter::suspend();
  }
  return true;
}

double WatchedJob::sample() {
  const double before = own_cpu_seconds();
  const std::vector<Relative> processes = job_.processes();
  const double mib = static_cast<double>(memory_of(processes)) / kMiB;
  any_hidden_ = any_hidden_ || std::ranges::any_of(processes, is_hidden, &Relative::pid);
  const double cost = own_cpu_seconds() - before;
  next_sample_ = steady_time() + std::max(kLeastSampleSeconds, kPausePerCost * cost);
  timeline_.add({elapsed(), mib});
  return mib;
}

Run WatchedJob::finish() {
  totals_ = job_.stop();
  Run run{{}, check_.findings(allocator_.library), std::move(timeline_)};
  if (command_.follows_memory) {
    // The kernel's own mark misses no moment.
    run.metrics[kTotalPeakMib] = std::max(run.timeline.peak_mib(), totals_.peak_mib);
  }
  if (any_hidden_) {
    run.notes.insert(
        "Some processes cannot be read without CAP_SYS_PTRACE. Each of them counts its shared "
        "pages whole, and may have run without the allocator.");
  }
  if (totals_.killed) {
    run.notes.insert(
        formatted("Processes that outlasted SIGTERM by %d s were killed.", Job::kStopSeconds));
  }
  return run;
}

std::string describe_status(int status) {
  if (WIFEXITED(status)) return "exit status " + std::to_string(WEXITSTATUS(status));
  return formatted("signal %d (%s)", WTERMSIG(status), strsignal(WTERMSIG(status)));
}

std::string last_words(const MemoryFile& file) {
  std::string words = file.read(kErrorBytesShown);
  words.erase(words.find_last_not_of('\n') + 1);
  return words.empty() ? words : "\n" + words;
}

}  // namespace poolalloc::cli
