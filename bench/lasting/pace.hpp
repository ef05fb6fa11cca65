// The pace of a long-lived workload.
#pragma once

#include "harness/harness.hpp"

namespace poolalloc::bench {

inline constexpr size_t kStepsPerSecond = 100;

// A fixed number of steps, each with a fixed amount of work and none shorter than 10 ms. So every
// allocator is measured after the same work, and has had at least the same time.
class Pace {
 public:
  // Make it before the heap is used: the process's size until then is deducted.
  explicit Pace(pid_t process = getpid()) : process_(process), deducted_(held_mib(process)) {}

  [[nodiscard]] double held() const { return held_mib(process_) - deducted_; }
  void deduct_nothing() { deducted_ = 0; }

  // Calls `step(index)` for that many seconds' worth of steps, and charts the memory on the way.
  template <typename Step>
  void run(size_t seconds, Step step) {
    for (size_t index = 0; index < steps_in(seconds); ++index, ++steps_) {
      if (steps_ % (kStepsPerSecond / 4) == 0) chart();
      const double start = now();
      step(index);
      sleep_for(start + 1.0 / kStepsPerSecond - now());
    }
  }

  void report_end(double live_mib) const { report_end(live_mib, held()); }

  void report_end(double live_mib, double figure_mib) const {
    chart();
    report("held_mib", figure_mib);
    report("live_mib", live_mib);
    report("held_to_live", figure_mib / live_mib);
  }

  static size_t steps_in(size_t seconds) { return scaled(seconds * kStepsPerSecond); }

 private:
  void chart() const { report_at(static_cast<double>(steps_) / kStepsPerSecond, held()); }

  pid_t process_;
  double deducted_;
  size_t steps_ = 0;
};

}  // namespace poolalloc::bench
