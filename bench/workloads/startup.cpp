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

void run_trivial(const char* argument, const posix_spawn_file_actions_t* actions) {
  const std::array<const char*, 3> words = {TRIVIAL_PROGRAM, argument, nullptr};
  pid_t child = 0;
  int status = 0;
  if (posix_spawn(&child, words[0], actions, nullptr, const_cast<char* const*>(words.data()),
                  environ) != 0 ||
      waitpid(child, &status, 0) != child || status != 0) {
    fail("cannot run " TRIVIAL_PROGRAM);
  }
}

// The kernel maps the neighbours of a library page that is touched, so the size varies by some
// 100 KiB with the addresses that a process draws.
double median_resident_mib() {
  std::array<int, 2> ends{};
  posix_spawn_file_actions_t actions;
  if (pipe(ends.data()) != 0 || posix_spawn_file_actions_init(&actions) != 0 ||
      posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO) != 0) {
    fail("cannot make a pipe");
  }
  std::array<long, 21> sizes{};
  for (long& kib : sizes) {
    run_trivial("--report", &actions);
    if (read(ends[0], &kib, sizeof kib) != sizeof kib) fail("no size was reported");
  }
  std::sort(sizes.begin(), sizes.end());
  const long median = sizes[sizes.size() / 2];
  return static_cast<double>(median) / kKiB;
}

}  // namespace

// An operation is one process, at the median of their times.
void startup() {
  stop_preloading_probe();
  const std::span<double> times = mapped_array<double>(scaled(600));
  for (double& time : times) {
    const double start = now();
    run_trivial(nullptr, nullptr);
    time = now() - start;
  }
  std::sort(times.begin(), times.end());
  report_time(times[times.size() / 2] * static_cast<double>(times.size()), times.size());
  report("peak_mib", median_resident_mib());
}

}  // namespace poolalloc::bench
