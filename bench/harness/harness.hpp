// What the benchmark programs share. None of it calls malloc behind a workload's back, so the
// allocator under test sees only the pattern that the workload describes.
#pragma once

#include <pthread.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <span>
#include <utility>

#include "harness/held.hpp"

namespace poolalloc::bench {

inline constexpr size_t kKiB = 1024;
inline constexpr size_t kMiB = 1024 * kKiB;
inline constexpr size_t kGiB = 1024 * kMiB;
inline constexpr size_t kSmallestPage = 4 * kKiB;

inline double mib(size_t bytes) { return static_cast<double>(bytes) / kMiB; }

// A line formatted as by printf.
class Text {
 public:
  [[gnu::format(printf, 2, 3)]] explicit Text(const char* format, ...);
  operator const char*() const { return letters_.data(); }
  [[nodiscard]] const char* c_str() const { return letters_.data(); }

 private:
  std::array<char, 256> letters_{};
};

// "48", "4K", "64M" or "1G".
Text size_name(size_t bytes);

struct Workload {
  const char* name;
  const char* description;
  void (*run)();
};

// The command line `PROGRAM NAME [SCALE]` or `PROGRAM --list`.
class Menu {
 public:
  explicit Menu(std::span<char* const> arguments);

  // Whether this is the workload to run.
  bool offer(const char* name, const char* description);

  void offer_all(std::span<const Workload> workloads);

  // Offers these too, and returns the exit status.
  int finish(std::span<const Workload> workloads = {});

  // Starts this program again with the variable set, unless it is. Allocators read theirs at load.
  void require_setting(const char* variable, const char* value) const;

 private:
  std::span<char* const> arguments_;
  const char* wanted_ = nullptr;  // null for the list
  bool found_ = false;
};

// The main function of a program that has only a table of workloads.
int run_named(std::span<char* const> arguments, std::span<const Workload> workloads);

// SCALE multiplies the amount of work: less for a smoke test, more for a profile.
double scale();
size_t scaled(size_t count);

// Prints the line "NAME VALUE".
void report(const char* metric, double value);
void report_time(double seconds, size_t operations);
// A point of a chart, as the metric "at_SECONDS".
void report_at(double seconds, double mib);
[[noreturn]] void fail(const char* what);

uint64_t now_ns();
double now();
void sleep_for(double seconds);
double cpu_seconds(clockid_t clock = CLOCK_PROCESS_CPUTIME_ID);  // in the kernel too

// For patterns on which allocators differ too much to be given the same work. Repeats `pass` for
// at least `seconds`, and reports the mean time of one.
template <typename Pass>
void time_passes(double seconds, size_t operations_each, Pass pass) {
  size_t passes = 0;
  double elapsed = 0;
  const double start = now();
  while (elapsed < seconds * scale()) {
    for (const size_t goal = passes + passes / 4 + 1; passes < goal; ++passes) pass();
    elapsed = now() - start;
  }
  report_time(elapsed / static_cast<double>(passes), operations_each);
}

// Makes the compiler assume that the memory is read, so it can remove no allocation and no store.
inline void escape(const void* pointer) { asm volatile("" : : "r"(pointer) : "memory"); }

// What an allocation returned, unless it failed.
inline char* checked(void* block) {
  if (block == nullptr) [[unlikely]] {
    fail("out of memory");
  }
  return static_cast<char*>(block);
}

// Writes the size to the first word, and a byte to the end and to every page. `size` >= 8.
inline void* touch(void* block, size_t size) {
  char* bytes = checked(block);
  bytes[size - 1] = 1;
  *static_cast<uint64_t*>(block) = size;
  for (size_t offset = kSmallestPage; offset < size; offset += kSmallestPage) {
    bytes[offset] = 1;
  }
  escape(block);
  return block;
}

inline void fill(char* first, size_t bytes) { escape(std::memset(first, 1, bytes)); }

inline void* allocate_touched(size_t size) { return touch(std::malloc(size), size); }
inline size_t touched_size(const void* block) { return *static_cast<const uint64_t*>(block); }

// A linear congruential generator: two multiplications a draw and no table, so it takes neither
// time nor cache from the allocator, and has no period that a branch predictor could learn.
class Random {
 public:
  explicit Random(uint64_t seed) : state_((seed + 1) * 0x9e3779b97f4a7c15) {}

  // `bound` <= 2^32.
  size_t below(size_t bound) {
    state_ = state_ * 6364136223846793005 + 1442695040888963407;
    return ((state_ >> 32) * bound) >> 32;
  }

  size_t between(size_t low, size_t high) { return low + below(high - low + 1); }

  // From 2^low_bits to 2^high_bits, with every doubling equally likely.
  size_t log_uniform(size_t low_bits, size_t high_bits) {
    const size_t base = size_t{1} << (low_bits + below(high_bits - low_bits));
    return base + below(base);
  }

 private:
  uint64_t state_;
};

template <typename T>
void shuffle(std::span<T> items, Random& random) {
  for (size_t index = 1; index < items.size(); ++index) {
    std::swap(items[index], items[random.below(index + 1)]);
  }
}

void* map_resident(size_t bytes);

// A zeroed array outside the heap, already resident, that lasts until the process ends.
template <typename T>
std::span<T> mapped_array(size_t count) {
  return {static_cast<T*>(map_resident(count * sizeof(T))), count};
}

pthread_t start_thread(void* (*function)(void*), void* argument);

// Forks. The child is killed if this thread ends.
pid_t start_child();

// Runs `body(index)` on `count` threads at once and joins them.
template <typename Body>
void run_threads(size_t count, const Body& body) {
  struct Thread {
    const Body* body;
    size_t index;
    pthread_t id;
  };
  static const std::span<Thread> threads = mapped_array<Thread>(1024);
  for (size_t index = 0; index < count; ++index) {
    threads[index] = {&body, index, {}};
    threads[index].id = start_thread(
        [](void* argument) -> void* {
          const auto* self = static_cast<Thread*>(argument);
          (*self->body)(self->index);
          return nullptr;
        },
        &threads[index]);
  }
  for (const Thread& thread : threads.first(count)) {
    pthread_join(thread.id, nullptr);
  }
}

// Blocks linked through their first word, so that a big burst needs no array beside it.
class BlockQueue {
 public:
  void allocate(size_t size) { push(allocate_touched(size)); }

  // Frees the blocks in the order of their allocation. If `keep_one_in` is not 0, that share of
  // them stays allocated for good.
  void free_all(size_t keep_one_in = 0);

 private:
  void push(void* block) {
    *static_cast<void**>(block) = nullptr;
    *(last_ == nullptr ? &first_ : static_cast<void**>(last_)) = block;
    last_ = block;
  }

  void* first_ = nullptr;
  void* last_ = nullptr;
};

// Allocates `bytes` in blocks of 16 to 1,024 bytes.
BlockQueue allocate_mixed(size_t bytes, Random& random);

}  // namespace poolalloc::bench
