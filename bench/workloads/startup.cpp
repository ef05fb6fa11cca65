// What an allocator adds to a process that does next to nothing.
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

// The measuring code puts its probe first in LD_PRELOAD. The probe has vouched for this process,
// and the children inherit the same allocator, so they need not pay for it.
void stop_preloading_probe() {
  const char* preload = std::getenv("LD_PRELOAD");
  const char* rest = preload == nullptr ? nullptr : std::strchr(preload, ':');
  if (std::getenv("MALLOC_PROBE_REPORT") != nullptr && rest != nullptr) {
    setenv("LD_PRELOAD", rest + 1, 1);
  }
}

void run_trivial(const char* argument) {
  const std::array<const char*, 3> words = {TRIVIAL_PROGRAM, argument, nullptr};
  pid_t child = 0;
  int status = 0;
  if (posix_spawn(&child, words[0], nullptr, nullptr, const_cast<char* const*>(words.data()),
                  environ) != 0 ||
      waitpid(child, &status, 0) != child || status != 0) {
    fail("cannot run " TRIVIAL_PROGRAM);
  }
}

}  // namespace

// An operation is one process, at the median of their times.
void startup() {
  stop_preloading_probe();
  const std::span<double> times = mapped_array<double>(scaled(60));
  for (double& time : times) {
    const double start = now();
    run_trivial(nullptr);
    time = now() - start;
  }
  std::sort(times.begin(), times.end());
  report_time(times[times.size() / 2] * static_cast<double>(times.size()), times.size());
  run_trivial("--report");
}

}  // namespace poolalloc::bench
