// Heaps that live long, as a server's does: what the kernel holds for them, against what is alive.
#include <algorithm>
#include <numeric>

#include "harness/cache.hpp"
#include "lasting/pace.hpp"
#include "lasting/redis.hpp"

namespace poolalloc::bench {
namespace {

constexpr Sizes kEntries = {32, 512};
// Each phase of a drift has blocks from this size to twice as much.
constexpr std::array<size_t, 10> kDriftSizes = {64,  3000,   200, 40'000,  100,
                                                900, 12'000, 400, 150'000, 1700};

Cache cache_for(size_t bytes, Sizes sizes, uint64_t seed = 1) {
  const size_t least_mean = sizes.by_doublings ? sizes.high / 16 : (sizes.low + sizes.high) / 2;
  return {bytes / least_mean * 11 / 10 + 100, seed};
}

// Replaces the cache's contents `times` over.
void turn_over(Pace& pace, Cache& cache, Sizes sizes, size_t times, size_t seconds) {
  pace.run(seconds, [&](size_t /*index*/) {
    cache.add(cache.budget() * times / Pace::steps_in(seconds), sizes);
  });
}

// Each thread has a cache of its own, and they keep in step. The chart starts with a second at the
// full size.
void ebb(Sizes sizes, size_t full_mib, size_t low_mib, size_t threads = 1) {
  constexpr size_t kTurnovers = 12;
  constexpr size_t kSeconds = 12;
  const size_t full = scaled(full_mib * kMiB) / threads;
  const size_t low = scaled(low_mib * kMiB) / threads;
  const std::span<Cache> caches = mapped_array<Cache>(threads);
  for (size_t index = 0; index < threads; ++index) caches[index] = cache_for(full, sizes, index);
  pthread_barrier_t barrier;
  pthread_barrier_init(&barrier, nullptr, static_cast<unsigned>(threads));
  Pace pace;

  const auto work = [&](size_t index) {
    const auto run = [&](size_t seconds) {
      const auto step = [&](size_t /*step*/) {
        caches[index].add(low * kTurnovers / Pace::steps_in(kSeconds), sizes);
        pthread_barrier_wait(&barrier);
      };
      pthread_barrier_wait(&barrier);
      if (index == 0) return pace.run(seconds, step);
      for (size_t done = 0; done < Pace::steps_in(seconds); ++done) step(done);
    };
    caches[index].fill(full, sizes);
    run(1);
    caches[index].set_budget(low);
    run(kSeconds);
    if (index == 0) {
      size_t live = 0;
      for (const Cache& cache : caches) live += cache.live();
      pace.report_end(mib(live));
    }
    pthread_barrier_wait(&barrier);  // some allocators tidy up when a thread ends
  };
  if (threads == 1) {
    work(0);
  } else {
    run_threads(threads, work);
  }
}

void steady_mix(Sizes sizes, size_t live_mib) {
  Cache cache = cache_for(scaled(live_mib * kMiB), sizes);
  Pace pace;
  cache.fill(scaled(live_mib * kMiB), sizes);
  turn_over(pace, cache, sizes, 40, 4);
  pace.report_end(mib(cache.live()));
}

// Blocks die at random, so each phase leaves survivors among the blocks of the next ones. The end
// of one phase says little, so the figure is the mean of all.
void drifting() {
  const size_t live = scaled(64 * kMiB);
  Cache cache = cache_for(live, {64, 128});
  Pace pace;
  cache.fill(live, {64, 128});
  double sum = 0;
  for (size_t low = 128; low <= 4096; low *= 2) {
    turn_over(pace, cache, {low, 2 * low}, 3, 2);
    sum += pace.held();
  }
  pace.report_end(mib(cache.live()), sum / 6);
}

// Of each burst, 1 block in 50 goes into a cache, which also turns over between the bursts.
void bursts_with_survivors() {
  const size_t live = scaled(32 * kMiB);
  const std::span<void*> burst = mapped_array<void*>(scaled(600'000));
  Cache cache = cache_for(live, kEntries);
  Pace pace;
  cache.fill(live, kEntries);
  Random random(2);
  for (size_t bursts = 0; bursts < 2; ++bursts) {
    turn_over(pace, cache, kEntries, 1, 1);
    for (void*& block : burst) block = allocate_touched(kEntries.draw(random));
    for (void* block : burst) {
      if (random.below(50) == 0) {
        cache.adopt(block);
      } else {
        std::free(block);
      }
    }
    turn_over(pace, cache, kEntries, 5, 5);
  }
  pace.report_end(mib(cache.live()));
}

// Memory that is returned while the heap is low must be fetched again. The time is that of the
// CPUs, with the allocator's background work and without the pauses.
void swing() {
  const size_t full = scaled(100 * kMiB);
  Cache cache = cache_for(full, kEntries);
  Pace pace;
  for (size_t swings = 0; swings < 3; ++swings) {
    cache.fill(full, kEntries);
    turn_over(pace, cache, kEntries, 1, 1);
    cache.set_budget(full / 10);
    turn_over(pace, cache, kEntries, 30, 3);
  }
  report("seconds", cpu_seconds());
}

// The sizes come round again, so that early and late parts of the run can be compared.
void drift() {
  constexpr size_t kLiveBytes = 64 * kMiB;
  Cache cache(kLiveBytes / kDriftSizes[0], 1);
  cache.set_budget(kLiveBytes);
  const std::span<double> cycle_means = mapped_array<double>(scaled(600) + 4);
  size_t cycles = 0;
  const double start = now();
  for (; cycles < 4 || now() < start + 600 * scale(); ++cycles) {
    for (const size_t low : kDriftSizes) {
      cache.add(2 * kLiveBytes, {low, 2 * low});
      cycle_means[cycles] += held_mib() / kDriftSizes.size();
      sleep_for(0.2);
    }
  }
  const auto quarter_mean = [&](size_t first) {
    const std::span<double> part = cycle_means.subspan(first, cycles / 4);
    return std::accumulate(part.begin(), part.end(), 0.0) / static_cast<double>(part.size());
  };
  report("held_to_live", quarter_mean(cycles - cycles / 4) / mib(kLiveBytes));
  report("late_to_early", quarter_mean(cycles - cycles / 4) / quarter_mean(cycles / 4));
  report("seconds", now() - start);
}

constexpr auto kCases = std::to_array<Workload>({
    {"ebb", "A cache of 32 to 512 bytes shrinks from 400 MiB to 40, then turns over 12 times",
     [] { ebb(kEntries, 400, 40); }},
    {"ebb-small", "The same with 16 to 128 bytes, from 160 MiB to 32",
     [] {
       ebb({16, 128}, 160, 32);
     }},
    {"ebb-large", "The same with 1 to 16 KiB, from 400 MiB to 40",
     [] {
       ebb({kKiB, 16 * kKiB, true}, 400, 40);
     }},
    {"ebb-third", "The same with 32 to 512 bytes, from 120 MiB to 40",
     [] { ebb(kEntries, 120, 40); }},
    {"ebb-threads", "The same from 400 MiB to 40, split over 4 threads",
     [] { ebb(kEntries, 400, 40, 4); }},
    {"drifting", "A cache of 64 MiB whose entries double in size every 3 turnovers, to 8 KiB: mean",
     drifting},
    {"survivors", "A cache of 32 MiB, 5 turnovers after it took 1 in 50 of a burst of 155 MiB",
     bursts_with_survivors},
    {"mid", "A cache of 64 MiB in blocks of 4 to 256 KiB, after 40 turnovers",
     [] {
       steady_mix({4 * kKiB, 256 * kKiB, true}, 64);
     }},
    {"wide", "A cache of 32 MiB in blocks of 16 bytes to 64 KiB, after 40 turnovers",
     [] {
       steady_mix({16, 64 * kKiB, true}, 32);
     }},
    {"redis-ebb", "Redis with maxmemory cut from 300 MiB to 50, then 12 turnovers; of used_memory",
     shrinking_redis},
    {"swing", "CPU time of a cache that swings between 100 MiB and 10, every 4 s", swing},
    {"drift",
     "64 MiB alive while sizes shift between 64 bytes and 300 KB: last quarter of the run against "
     "the second",
     drift},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int argc, char** argv) {
  return poolalloc::bench::run_named({argv, static_cast<size_t>(argc)}, poolalloc::bench::kCases);
}
