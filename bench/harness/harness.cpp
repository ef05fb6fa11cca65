#include "harness/harness.hpp"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <cstdarg>
#include <cstdio>
#include <cstring>
#include <ctime>

namespace poolalloc::bench {
namespace {

constexpr uint64_t kNanosecondsPerSecond = 1'000'000'000;
double work_scale = 1;

bool parse_scale(const char* text) {
  char* end = nullptr;
  work_scale = std::strtod(text, &end);
  return *end == '\0' && work_scale > 0 && work_scale < 1e6;
}

}  // namespace

Text::Text(const char* format, ...) {
  va_list values;
  va_start(values, format);
  std::vsnprintf(letters_.data(), letters_.size(), format, values);
  va_end(values);
}

Text size_name(size_t bytes) {
  if (bytes % kGiB == 0) return Text("%zuG", bytes / kGiB);
  if (bytes % kMiB == 0) return Text("%zuM", bytes / kMiB);
  return bytes % kKiB == 0 ? Text("%zuK", bytes / kKiB) : Text("%zu", bytes);
}

Menu::Menu(std::span<char* const> arguments) : arguments_(arguments) {
  if (arguments.size() != 2 && (arguments.size() != 3 || !parse_scale(arguments[2]))) {
    std::fprintf(stderr, "usage: %s NAME [SCALE] | --list\n", arguments[0]);
    _exit(2);
  }
  if (std::strcmp(arguments[1], "--list") != 0) wanted_ = arguments[1];
}

bool Menu::offer(const char* name, const char* description) {
  if (wanted_ == nullptr) std::printf("%-18s %s\n", name, description);
  const bool chosen = wanted_ != nullptr && std::strcmp(name, wanted_) == 0;
  found_ = found_ || chosen;
  return chosen;
}

void Menu::offer_all(std::span<const Workload> workloads) {
  for (const Workload& workload : workloads) {
    if (offer(workload.name, workload.description)) workload.run();
  }
}

int Menu::finish(std::span<const Workload> workloads) {
  offer_all(workloads);
  if (wanted_ == nullptr || found_) return 0;
  std::fprintf(stderr, "no workload is named '%s'; try --list\n", wanted_);
  return 2;
}

void Menu::require_setting(const char* variable, const char* value) const {
  const char* present = std::getenv(variable);
  if (present != nullptr && std::strcmp(present, value) == 0) return;
  if (setenv(variable, value, 1) == 0) execv("/proc/self/exe", arguments_.data());
  fail("cannot start again");
}

int run_named(std::span<char* const> arguments, std::span<const Workload> workloads) {
  return Menu(arguments).finish(workloads);
}

double scale() { return work_scale; }

size_t scaled(size_t count) {
  return std::max<size_t>(1, static_cast<size_t>(static_cast<double>(count) * work_scale));
}

void report(const char* metric, double value) {
  std::array<char, 128> line{};
  const int length = std::snprintf(line.data(), line.size(), "%s %.6g\n", metric, value);
  if (write(STDOUT_FILENO, line.data(), static_cast<size_t>(length)) != length) {
    fail("cannot write the result");
  }
}

void report_time(double seconds, size_t operations) {
  report("seconds", seconds);
  report("ns_per_operation", seconds * kNanosecondsPerSecond / static_cast<double>(operations));
}

void report_at(double seconds, double mib) { report(Text("at_%.3f", seconds), mib); }

void fail(const char* what) {
  std::fprintf(stderr, "%s\n", what);
  _exit(1);
}

uint64_t now_ns() {
  timespec time{};
  clock_gettime(CLOCK_MONOTONIC, &time);
  return static_cast<uint64_t>(time.tv_sec) * kNanosecondsPerSecond +
         static_cast<uint64_t>(time.tv_nsec);
}

double now() { return static_cast<double>(now_ns()) / kNanosecondsPerSecond; }

double cpu_seconds(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return static_cast<double>(time.tv_sec) +
         static_cast<double>(time.tv_nsec) / kNanosecondsPerSecond;
}

void sleep_for(double seconds) {
  const auto nanoseconds = static_cast<uint64_t>(std::max(seconds, 0.0) * kNanosecondsPerSecond);
  timespec left{static_cast<time_t>(nanoseconds / kNanosecondsPerSecond),
                static_cast<long>(nanoseconds % kNanosecondsPerSecond)};
  while (nanosleep(&left, &left) != 0 && errno == EINTR) {
  }
}

void* map_resident(size_t bytes) {
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
  if (memory == MAP_FAILED) {
    fail("out of memory");
  }
  return memory;
}

pthread_t start_thread(void* (*function)(void*), void* argument) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  // Too small for a huge page, which would count as the allocator's memory.
  pthread_attr_setstacksize(&attributes, 256 * kKiB);
  pthread_t thread{};
  if (pthread_create(&thread, &attributes, function, argument) != 0) {
    fail("cannot start a thread");
  }
  pthread_attr_destroy(&attributes);
  return thread;
}

pid_t start_child() {
  const pid_t child = fork();
  if (child < 0) fail("cannot fork");
  if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
  return child;
}

void BlockQueue::free_all(size_t keep_one_in) {
  for (size_t count = 1; first_ != nullptr; ++count) {
    void* block = first_;
    first_ = *static_cast<void**>(block);
    if (keep_one_in == 0 || count % keep_one_in != 0) {
      std::free(block);
    }
  }
  last_ = nullptr;
}

BlockQueue allocate_mixed(size_t bytes, Random& random) {
  BlockQueue blocks;
  for (size_t total = 0; total < bytes;) {
    const size_t size = random.between(16, 1024);
    blocks.allocate(size);
    total += size;
  }
  return blocks;
}

}  // namespace poolalloc::bench
