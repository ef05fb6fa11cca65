// How much memory an allocator keeps: all that the kernel holds for the process, nothing deducted.
// Like the timed workloads, it is a plain program under which any allocator can be preloaded.
#include <semaphore.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cstring>

#include "memory/cases.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kBurstBytes = 384 * kMiB;
constexpr size_t kKeepOneIn = 1000;
constexpr double kIdleSeconds = 5;
constexpr std::array<size_t, 6> kPhaseSizes = {64, 96, 160, 256, 512, 1024};
constexpr std::array<size_t, 4> kScatteredSizes = {48, 320, 1792, 96};

class Semaphore {
 public:
  Semaphore() { sem_init(&semaphore_, 0, 0); }
  void post() { sem_post(&semaphore_); }
  void wait() {
    while (sem_wait(&semaphore_) != 0) {
    }
  }

 private:
  sem_t semaphore_{};
};

[[noreturn]] void block_forever() {
  for (;;) {
    pause();
  }
}

void idle_threads() {
  constexpr size_t kThreads = 16;
  static Semaphore finished;
  static pthread_barrier_t all_allocated;
  pthread_barrier_init(&all_allocated, nullptr, kThreads);
  for (Random& random : mapped_array<Random>(kThreads)) {
    static size_t seed = 0;
    random = Random(seed++);
    start_thread(
        [](void* argument) -> void* {
          BlockQueue blocks =
              allocate_mixed(scaled(kBurstBytes / kThreads), *static_cast<Random*>(argument));
          pthread_barrier_wait(&all_allocated);
          blocks.free_all(kKeepOneIn);
          finished.post();
          block_forever();
        },
        &random);
  }
  for (size_t running = kThreads; running > 0; --running) finished.wait();
  const double freed = now();
  for (int tick = 0; tick <= 20; ++tick) {
    sleep_for(freed + kIdleSeconds * scale() * tick / 20 - now());
    report_at(now() - freed, held_mib());
  }
  report("held_mib", held_mib());
}

void idle_single() {
  Random random(1);
  allocate_mixed(scaled(kBurstBytes), random).free_all(kKeepOneIn);
  sleep_for(kIdleSeconds * scale());
  report("held_mib", held_mib());
}

// The parent's own burst lets an allocator start its background work before the fork.
void idle_forked() {
  Random random(2);
  allocate_mixed(scaled(96 * kMiB), random).free_all();
  const pid_t child = fork();
  if (child == 0) {
    idle_single();
    _exit(0);
  }
  int status = 0;
  if (child < 0 || waitpid(child, &status, 0) != child || status != 0) {
    fail("the forked child failed");
  }
}

void many_threads() {
  static Semaphore finished;
  static Random random(1);
  for (size_t left = scaled(1000); left > 0; --left) {
    start_thread(
        [](void* /*argument*/) -> void* {
          allocate_mixed(256 * kKiB, random).free_all();
          finished.post();
          block_forever();
        },
        nullptr);
    finished.wait();
  }
  report("held_mib", held_mib());
}

BlockQueue allocate_equal(size_t bytes, size_t size) {
  BlockQueue blocks;
  for (size_t count = bytes / size; count > 0; --count) {
    blocks.allocate(size);
  }
  return blocks;
}

BlockQueue allocate_to_peak(size_t bytes, size_t size) {
  const BlockQueue blocks = allocate_equal(bytes, size);
  held_mib();  // for peak_held_mib
  return blocks;
}

void size_phases(std::span<const size_t> sizes) {
  const size_t live = scaled(192 * kMiB);
  for (const size_t size : sizes) {
    allocate_to_peak(live, size).free_all();
  }
  report("peak_to_live", peak_held_mib() / mib(live));
}

// The threads take turns, so no more than one lot is ever alive.
void hand_over(bool one_block) {
  const size_t live = scaled(64 * kMiB);
  std::array<Semaphore, 2> turn;
  BlockQueue blocks;
  turn[0].post();
  run_threads(2, [&](size_t index) {
    for (size_t round = 0; round < 2 * kPhaseSizes.size(); ++round) {
      turn[index].wait();
      if (index == 0) {
        blocks = allocate_to_peak(live, one_block ? live : kPhaseSizes[round / 2]);
      } else {
        blocks.free_all();
      }
      turn[1 - index].post();
    }
  });
  report("peak_to_live", peak_held_mib() / mib(live));
}

void grow_buffers() {
  constexpr size_t kStep = 4 * kKiB;
  std::array<char*, 2> buffers{};
  const size_t final_size = scaled(64 * kMiB);
  const double start = now();
  for (size_t size = 0; size < final_size; size += kStep) {
    for (char*& buffer : buffers) {
      char* grown = checked(std::realloc(buffer, size + kStep));
      std::memset(grown + size, 1, kStep);
      buffer = grown;
    }
  }
  for (char* buffer : buffers) {
    std::free(buffer);
  }
  report("seconds", now() - start);
}

void sparse_calloc() {
  constexpr size_t kSize = 64 * kMiB;
  const double start = now();
  for (size_t left = scaled(100); left > 0; --left) {
    auto* bytes = static_cast<char*>(std::calloc(1, kSize));
    for (const size_t offset : {size_t{0}, kSize / 2, kSize - 1}) {
      if (bytes == nullptr || bytes[offset]++ != 0) {
        fail("calloc gave no zeroed block");
      }
    }
    escape(bytes);
    std::free(bytes);
  }
  report("seconds", now() - start);
}

double page_faults() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return static_cast<double>(usage.ru_minflt + usage.ru_majflt);
}

// Returns the number of 4 KiB pages' worth that it used.
double steady_cycles(double seconds) {
  constexpr size_t kSmallBytes = 64 * kMiB;
  constexpr size_t kLargeBytes = 16 * kMiB;
  double pages = 0;
  const double end = now() + seconds;
  do {
    Random random(1);
    BlockQueue small = allocate_mixed(scaled(kSmallBytes), random);
    allocate_equal(scaled(kLargeBytes), 256 * kKiB).free_all();
    small.free_all();
    pages += static_cast<double>(scaled(kSmallBytes + kLargeBytes)) / kSmallestPage;
    sleep_for(0.2 * scale());
  } while (now() < end);
  return pages;
}

void steady() {
  steady_cycles(2 * scale());
  const double faults_before = page_faults();
  const double pages = steady_cycles(4 * scale());
  const double faults = page_faults() - faults_before;
  report("faults", faults);
  report("faults_per_1000_pages", 1000 * faults / pages);
}

constexpr auto kCases = std::to_array<Workload>({
    {"idle-threads",
     "5 s after 16 threads freed 384 MiB of 16 to 1,024 bytes, kept 1 block in 1,000 and blocked",
     idle_threads},
    {"idle-single", "The same on one thread", idle_single},
    {"idle-forked", "The same in the child of a process that had used and freed 96 MiB",
     idle_forked},
    {"many-threads", "Right after 1,000 threads in turn used and freed 256 KiB and blocked",
     many_threads},
    {"size-phases", "192 MiB allocated and freed in each of 6 sizes from 64 to 1,024 bytes",
     [] { size_phases(kPhaseSizes); }},
    {"four-sizes", "The same in blocks of 48, 320, 1,792 and 96 bytes",
     [] { size_phases(kScatteredSizes); }},
    {"handover-small", "One thread allocates 64 MiB, twice in each of 6 sizes; another frees it",
     [] { hand_over(false); }},
    {"handover-block", "The same with one block of 64 MiB", [] { hand_over(true); }},
    {"grow-buffers", "Two buffers grown in turn by realloc to 64 MiB, in steps of 4 KiB",
     grow_buffers},
    {"sparse-calloc", "100 callocs of 64 MiB, each touched in 3 places and freed", sparse_calloc},
    {"steady", "80 MiB used and freed, with pauses of 0.2 s, for 4 s after 2 s of warm-up", steady},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int argc, char** argv) {
  using namespace poolalloc::bench;
  Menu menu({argv, static_cast<size_t>(argc)});
  offer_sparse_cases(menu);
  offer_footprints(menu);
  offer_forks(menu);
  return menu.finish(kCases);
}
