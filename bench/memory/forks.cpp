// Programs of several processes: what the kernel holds for all of them, and what a fork costs.
#include <malloc.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>

#include "memory/cases.hpp"

namespace poolalloc::bench {
namespace {

// Children that do their work and then stay, to be counted.
class Workers {
 public:
  // Returns when each has done `work(random)`.
  template <typename Work>
  Workers(size_t count, Work work) : children_(mapped_array<pid_t>(count)) {
    std::array<int, 2> busy{};
    if (pipe(busy.data()) != 0) fail("cannot make a pipe");
    for (size_t index = 0; index < count; ++index) {
      if (const pid_t child = start_child(); child != 0) {
        children_[index] = child;
        continue;
      }
      Random random(index + 2);
      work(random);
      close(busy[1]);
      for (;;) pause();
    }
    close(busy[1]);
    char nothing = 0;
    if (read(busy[0], &nothing, 1) != 0) fail("cannot wait for the workers");
    close(busy[0]);
  }
  Workers(const Workers&) = delete;

  ~Workers() {
    for (const pid_t child : children_) kill(child, SIGTERM);
    for (const pid_t child : children_) {
      int status = 0;
      if (waitpid(child, &status, 0) != child || status != SIGTERM) fail("a worker has failed");
    }
  }

 private:
  std::span<pid_t> children_;
};

void report_after(double seconds) {
  sleep_for(seconds * scale());
  report("held_mib", family_held_mib());
}

std::span<void*> load(size_t count, size_t low, size_t high, Random& random) {
  const std::span<void*> blocks = mapped_array<void*>(scaled(count));
  for (void*& block : blocks) block = allocate_touched(random.between(low, high));
  return blocks;
}

// Ten requests a second, each of which allocates `count` blocks and frees them.
void serve(size_t seconds, size_t count, size_t largest, Random& random) {
  for (size_t request = scaled(10 * seconds); request > 0; --request) {
    BlockQueue blocks;
    for (size_t left = count; left > 0; --left) blocks.allocate(random.between(16, largest));
    blocks.free_all();
    sleep_for(0.1);
  }
}

void connections() {
  const Workers workers(scaled(100), [](Random& random) { allocate_mixed(kMiB, random); });
  report_after(1);
}

void workers() {
  Random random(1);
  const std::span<void*> loaded = load(128 * kKiB, kKiB, kKiB, random);
  for (size_t index = 0; index < loaded.size(); ++index) {
    if (index / 256 % 8 == 0) std::free(loaded[index]);
  }
  malloc_trim(0);
  const Workers workers(4, [](Random& own) {
    for (size_t left = scaled(16 * kKiB); left > 0; --left) allocate_touched(kKiB);
    serve(6, 1, 30'000, own);
  });
  report_after(2);
}

void booted() {
  Random random(1);
  for (void* block : load(300'000, 16, 500, random)) {
    if (random.below(4) == 0) std::free(block);
  }
  const Workers workers(8, [](Random& own) { serve(4, 1000, 500, own); });
  report_after(0);
}

void child_frees() {
  Random random(1);
  const std::span<void*> values = load(400'000, 500, 500, random);
  const Workers saver(1, [&](Random&) {
    for (void* value : values) std::free(value);
  });
  report_after(0);
}

void after_a_request() {
  const Workers workers(8, [](Random&) {
    BlockQueue blocks;
    for (size_t left = scaled(30 * kKiB); left > 0; --left) blocks.allocate(kKiB);
    blocks.free_all();
  });
  report_after(8);
}

void snapshot() {
  Random random(1);
  const std::span<void*> values = load(300 * kKiB, kKiB, kKiB, random);
  {
    const Workers holder(1, [](Random&) {});
    for (size_t left = values.size() / 3; left > 0; --left) {
      touch(values[random.below(values.size())], kKiB);
    }
  }
  serve(8, 1, 1000, random);
  report_after(0);
}

void expect_success_of(pid_t child) {
  int status = 0;
  if (waitpid(child, &status, 0) < 0 || status != 0) fail("a child has failed");
}

// The daemon replaces what it inherited, so it should reuse those blocks.
void daemonized() {
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  if (const pid_t starter = start_child(); starter != 0) {
    expect_success_of(starter);
    return expect_success_of(-1);
  }
  Random random(1);
  const std::span<void*> entries = load(400'000, 16, 600, random);
  if (const pid_t daemon = fork(); daemon != 0) _exit(daemon < 0 ? 1 : 0);
  for (size_t step = scaled(60); step > 0; --step) {
    for (size_t left = entries.size() / 50; left > 0; --left) {
      void*& entry = entries[random.below(entries.size())];
      std::free(entry);
      entry = allocate_touched(random.between(16, 600));
    }
    sleep_for(0.1);
  }
  report_after(0);
  _exit(0);
}

// Reports the median time from before a fork until the child is gone, and that of the call alone.
void time_forks(size_t heap, size_t count, void (*child_does)()) {
  Random random(1);
  allocate_mixed(scaled(heap), random);
  const std::span<double> whole = mapped_array<double>(scaled(count));
  const std::span<double> calls = mapped_array<double>(whole.size());
  for (size_t index = 0; index < whole.size(); ++index) {
    const double start = now();
    const pid_t child = fork();
    if (child == 0) child_does();
    calls[index] = now() - start;
    expect_success_of(child);
    whole[index] = now() - start;
    allocate_mixed(16 * kKiB, random).free_all();
  }
  std::ranges::sort(whole);
  std::ranges::sort(calls);
  report("seconds", whole[whole.size() / 2]);
  report("call_ms", calls[calls.size() / 2] * 1000);
}

void run_true() {
  char* const no_settings = nullptr;
  execle("/bin/true", "true", nullptr, &no_settings);
  _exit(1);
}

constexpr auto kCases = std::to_array<Workload>({
    {"forks/connections", "100 children with 1 MiB each", connections},
    {"forks/workers", "4 workers share 112 MiB with their parent, and have 16 MiB each", workers},
    {"forks/booted", "8 workers serve small requests; a quarter of their parent's 74 MiB is free",
     booted},
    {"forks/child-frees", "A child frees its parent's 190 MiB", child_frees},
    {"forks/after-a-request", "8 s after each of 8 workers used and freed 30 MiB", after_a_request},
    {"forks/snapshot", "8 s after a child has gone, during whose life 300 MiB were mostly changed",
     snapshot},
    {"forks/daemon", "A child whose parent has left replaces its 118 MiB for 6 s", daemonized},
    {"forks/time-1G", "A process with 1 GiB forks, and the child exits",
     [] { time_forks(kGiB, 21, [] { _exit(0); }); }},
    {"forks/time-exec", "A process with 32 MiB forks, and the child runs /bin/true",
     [] { time_forks(32 * kMiB, 201, run_true); }},
});

}  // namespace

void offer_forks(Menu& menu) { menu.offer_all(kCases); }

}  // namespace poolalloc::bench
