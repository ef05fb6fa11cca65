// The time of single calls while the allocator has a freed burst to give back.
#include <algorithm>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

// Counts each nanosecond separately, up to a quarter of a millisecond.
class Histogram {
 public:
  template <typename Call>
  void time(Call call) {
    const uint64_t start = now_ns();
    call();
    const uint64_t duration = now_ns() - start;
    ++counts_[std::min<size_t>(duration, counts_.size() - 1)];
    ++total_;
    longest_ = std::max(longest_, duration);
  }

  [[nodiscard]] double percentile(double percent) const {
    const auto rank = static_cast<uint64_t>(static_cast<double>(total_) * percent / 100);
    size_t duration = 0;
    for (uint64_t seen = counts_[0]; seen < rank; seen += counts_[duration]) {
      ++duration;
    }
    return static_cast<double>(duration);
  }

  [[nodiscard]] double longest() const { return static_cast<double>(longest_); }

 private:
  std::span<uint64_t> counts_ = mapped_array<uint64_t>(size_t{1} << 18);
  uint64_t total_ = 0;
  uint64_t longest_ = 0;
};

}  // namespace

// The live set swells and shrinks, so that the calls reach past the allocator's first cache. An
// allocation is timed with its first touch, since a page fault is the allocator's doing too. Every
// figure includes one reading of the clock.
void latency() {
  constexpr size_t kWave = 20'000;
  const std::span<void*> slots = mapped_array<void*>(kWave);
  Histogram histogram;
  double held_in_burst = 0;
  run_threads(1, [&](size_t /*index*/) {
    Random random(2);
    BlockQueue burst = allocate_mixed(std::min(scaled(256 * kMiB), 256 * kMiB), random);
    held_in_burst = held_mib();
    burst.free_all(1000);
  });

  Random random(1);
  const double end = now() + 3 * scale();
  do {
    for (size_t step = 0; step < kWave; ++step) {
      void*& slot = slots[random.below(kWave)];
      const size_t size = random.log_uniform(4, 11);
      if (slot == nullptr) {
        histogram.time([&] { slot = allocate_touched(size); });
      }
    }
    for (size_t step = 0; step < kWave; ++step) {
      void*& slot = slots[random.below(kWave)];
      if (slot != nullptr) {
        histogram.time([&] { std::free(slot); });
        slot = nullptr;
      }
    }
  } while (now() < end);

  report("p50_ns", histogram.percentile(50));
  report("p99_ns", histogram.percentile(99));
  report("p99.9_ns", histogram.percentile(99.9));
  report("p99.99_ns", histogram.percentile(99.99));
  report("longest_ns", histogram.longest());
  report("returned_mib", std::max(0.0, held_in_burst - held_mib()));
}

}  // namespace poolalloc::bench
