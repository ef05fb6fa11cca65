// Finds the peak of a measured run with its hidden memory, which the kernel's own mark leaves out.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <fstream>
#include <string>
#include <thread>

#include "harness/held.hpp"

namespace poolalloc::bench {

// While nothing is hidden it reads one file every 10 ms, so it can run beside a timed program.
class PeakWatcher {
 public:
  // The most seen since the last call, of the largest process under this one and all that is
  // hidden. It is 0 if nothing was.
  double take_mib() { return highest_.exchange(0); }

 private:
  static double largest_under(pid_t parent) {  // NOLINT(misc-no-recursion)
    const std::string id = std::to_string(parent);
    std::ifstream children("/proc/" + id + "/task/" + id + "/children");
    double largest = 0;
    for (pid_t child = 0; children >> child;) {
      largest = std::max({largest, resident_mib(child), largest_under(child)});
    }
    return largest;
  }

  void watch(const std::stop_token& stop) {
    for (; !stop.stop_requested(); std::this_thread::sleep_for(std::chrono::milliseconds(10))) {
      const double hidden = newly_hidden_mib();
      if (hidden == 0) continue;
      // The lesser of before and after, so that no page counts as both resident and hidden.
      const double resident = largest_under(getpid());
      const double held = resident + std::min(hidden, newly_hidden_mib());
      if (resident > 0 && held > highest_) highest_ = held;
    }
  }

  std::atomic<double> highest_ = 0;
  std::jthread thread_{[this](const std::stop_token& stop) { watch(stop); }};
};

}  // namespace poolalloc::bench
