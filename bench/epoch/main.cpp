// The reclaimer's cost and its longest hold of a lock, by heap size and by amount freed.
#include <algorithm>
#include <array>
#include <cstdio>

#include "api/allocate.hpp"
#include "base/lock.hpp"
#include "base/options.hpp"
#include "harness/harness.hpp"
#include "harness/held.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kPartMib = 16;
constexpr size_t kSmallHeapMib = 512;
constexpr size_t kLargeHeapMib = 4096;
// Enough for a freed block to pass through victim and span to the kernel, at the bounded rate.
constexpr int kEpochsToSettle = 12;

// 12 MiB of small blocks and 4 MiB of large ones, linked through their first word.
class Part {
 public:
  void fill(Random& random) {
    for (size_t bytes = 0; bytes < scaled(kPartMib * kMiB);) {
      const size_t size =
          bytes < scaled(12 * kMiB) ? random.between(16, 1024) : random.log_uniform(16, 20);
      void* block = touch(api::allocate(size), size);
      *static_cast<void**>(block) = first_;
      first_ = block;
      bytes += size;
    }
  }

  void free(bool leave_survivors) {
    for (size_t count = 1; first_ != nullptr; ++count) {
      void* block = first_;
      first_ = *static_cast<void**>(block);
      if (!leave_survivors || count % 1000 != 0) api::deallocate(block);
    }
  }

  bool empty() const { return first_ == nullptr; }

 private:
  void* first_;
};

struct HoldTimes {
  double cpu_ms;
  double wall_ms;  // also counts the time for which the thread was preempted

  static HoldTimes now() { return {cpu_seconds() * 1e3, bench::now() * 1e3}; }
};

HoldTimes longest{};

void time_hold(bool locked) {
  static HoldTimes taken;
  const HoldTimes time = HoldTimes::now();
  if (locked) taken = time;
  longest = {std::max(longest.cpu_ms, time.cpu_ms - taken.cpu_ms),
             std::max(longest.wall_ms, time.wall_ms - taken.wall_ms)};
}

// Returns the CPU time of the epochs, in which the timing of locks has a part.
double settle() {
  Lock::observer = time_hold;
  const double start = HoldTimes::now().cpu_ms;
  for (int epoch = 0; epoch < kEpochsToSettle; ++epoch) reclaim::run_epoch();
  Lock::observer = nullptr;
  return HoldTimes::now().cpu_ms - start;
}

void measure(std::span<Part> parts, size_t freed_mib, Random& random) {
  for (Part& part : parts) {
    if (part.empty()) part.fill(random);
  }
  settle();
  const double resident = held_mib();
  const size_t count = freed_mib / kPartMib;
  // Scattered parts with survivors are the reclaimer's hardest work. It leaves those alone while
  // they are a small share of the heap, so the amounts that compare two heaps are freed in one
  // piece.
  const bool leave_survivors = count == parts.size() / 2;
  for (size_t index = 0; index < count; ++index) {
    parts[leave_survivors ? 2 * index : parts.size() - 1 - index].free(leave_survivors);
  }
  const double resident_after_frees = held_mib();
  longest = {};
  const double cpu_ms = settle();

  const auto report_case = [&](const char* metric, double value) {
    std::array<char, 64> name{};
    std::snprintf(name.data(), name.size(), "%zu/%zu/%s", parts.size() * kPartMib, freed_mib,
                  metric);
    report(name.data(), value);
  };
  report_case("cpu_ms", cpu_ms);
  report_case("hold_cpu_ms", longest.cpu_ms);
  report_case("hold_wall_ms", longest.wall_ms);
  report_case("returned_by_free_mib", std::max(0.0, resident - resident_after_frees));
  report_case("returned_mib", std::max(0.0, resident_after_frees - held_mib()));
}

void epoch_cost() {
  options.thread = false;
  options.epoch_ms = UINT32_MAX / 2;  // so that slow paths start no epoch of their own
  const std::span<Part> parts = mapped_array<Part>(kLargeHeapMib / kPartMib);
  Random random(1);
  for (const size_t heap_mib : {kSmallHeapMib, kLargeHeapMib}) {
    for (const size_t freed_mib : {size_t{0}, size_t{64}, size_t{128}, heap_mib / 2}) {
      measure(parts.first(heap_mib / kPartMib), freed_mib, random);
    }
  }
}

constexpr auto kEpochCases = std::to_array<Workload>({
    {"epoch-cost",
     "The 12 epochs after parts of a heap of small and large blocks were freed; where that is half "
     "of the heap, 1 block in 1,000 is kept",
     epoch_cost},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int argc, char** argv) {
  return poolalloc::bench::run_named({argv, static_cast<size_t>(argc)},
                                     poolalloc::bench::kEpochCases);
}
