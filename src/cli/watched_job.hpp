// A job under an allocator, whose memory is followed for as long as we wait for something.
#pragma once

#include <functional>
#include <stdexcept>
#include <string>

#include "cli/job.hpp"
#include "cli/measured_run.hpp"
#include "cli/support/waiter.hpp"

namespace poolalloc::cli {

class WatchedJob {
 public:
  // `plan` needs only its streams and its session.
  WatchedJob(const Command& command, const Allocator& allocator, Job::Plan plan);

  Job& job() { return job_; }
  const sigset_t& mask_for_jobs() const { return waiter_.former_mask(); }
  double elapsed() const { return steady_time() - start_; }

  // False if `seconds` pass first. `done` is asked at once when `source`, which may be null, has
  // news, and otherwise ten times a second. `phase` is for the progress line. Throws Interrupted.
  bool await(const std::function<bool()>& done, double seconds, const Job* source,
             const char* phase);

  // The memory of all its processes now, in MiB.
  double sample();

  // Ends the job, and gives the findings, the timeline, and the metrics that cover all processes.
  Run finish();
  const Job::Totals& totals() const { return totals_; }

 private:
  const Command& command_;
  const Allocator& allocator_;
  Waiter waiter_;  // before the job, so that no signal ends us until that is gone
  LoadCheck check_;
  double start_ = steady_time();
  Job job_;
  Job::Totals totals_{};
  Timeline timeline_;
  double next_sample_ = 0;
  bool any_hidden_ = false;
};

// "exit status 3" or "signal 9 (Killed)".
std::string describe_status(int status);

// The end of what a program wrote, on new lines. Empty if it wrote nothing.
std::string last_words(const MemoryFile& file);

}  // namespace poolalloc::cli
