// Conditions under which every call can become dear: impossible requests, a limit, thousands of
// threads, a vast address space.
#include <algorithm>
#include <atomic>

#include "harness/cache.hpp"
#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

void refused() {
  constexpr size_t kImpossible = size_t{1} << 46;
  for (size_t left = scaled(300'000); left > 0; --left) allocate_touched(200);
  const LiveSet request(500);
  const size_t requests = scaled(4000);
  Random random(1);
  const double start = cpu_seconds();
  for (size_t number = 0; number < requests; ++number) {
    request.fill(random, kUniform<16, 8000>);
    if (number % 2 == 0) std::free(std::malloc(kImpossible));
    request.clear();
  }
  report_time(cpu_seconds() - start, requests);
}

// An operation is a KiB that is replaced.
void crowd(size_t live_bytes, size_t largest) {
  constexpr size_t kThreads = 32;
  constexpr size_t kStep = 256 * kKiB;
  const Sizes sizes = {16, largest, true};
  const size_t share = std::max(live_bytes / kThreads, largest);
  std::array<Cache, kThreads> caches;
  run_threads(kThreads, [&](size_t index) {
    caches[index] = Cache(share / std::min(largest / 16, kKiB), index);
    caches[index].fill(share, sizes);
  });
  std::atomic<size_t> steps = 0;
  const double start = cpu_seconds();
  const double end = now() + scale();
  run_threads(kThreads, [&](size_t index) {
    do {
      caches[index].add(kStep, sizes);
      ++steps;
    } while (now() < end);
  });
  report_time((cpu_seconds() - start) / static_cast<double>(steps), kStep / kKiB);
}

void* allocate_and_wait(void* started) {
  for (const size_t size : {32, 200, 1000}) std::free(allocate_touched(size));
  ++*static_cast<std::atomic<size_t>*>(started);
  for (;;) pause();
}

void many_threads() {
  const size_t count = scaled(20'000);
  static std::atomic<size_t> started = 0;
  const double start = now();
  for (size_t left = count; left > 0; --left) start_thread(allocate_and_wait, &started);
  while (started < count) sleep_for(0.001);
  report_time(now() - start, count);
  // One thread goes on with a little work, as a process that is wholly idle may need no upkeep.
  Random random(1);
  const double cpu = cpu_seconds();
  const double rest = now();
  for (size_t left = scaled(30); left > 0; --left) {
    allocate_mixed(256 * kKiB, random).free_all();
    sleep_for(0.1);
  }
  report("idle_cpu_ms_per_second", (cpu_seconds() - cpu) * 1000 / (now() - rest));
}

// The untouched blocks have gaps between them that are too small for the blocks that are timed.
void find_pages() {
  const std::span<void*> slots = mapped_array<void*>(64);
  const size_t operations = scaled(100'000);
  const auto time_work = [&] {
    Random random(1);
    const double start = cpu_seconds();
    for (size_t left = operations; left > 0; --left) {
      void*& slot = slots[random.below(slots.size())];
      std::free(slot);
      escape(slot = checked(std::malloc(random.between(2 * kMiB, 3 * kMiB))));
    }
    return cpu_seconds() - start;
  };
  time_work();
  const double small = time_work();
  std::ranges::fill(slots, nullptr);  // they stay allocated, or their place would serve again
  constexpr size_t kBallast = 4 * kMiB;
  const std::span<void*> gaps = mapped_array<void*>(scaled(128 * kGiB / kBallast));
  for (void*& gap : gaps) {
    escape(checked(std::malloc(kBallast)));
    gap = checked(std::malloc(272 * kKiB));
  }
  for (void* gap : gaps) std::free(gap);
  time_work();
  const double wide = time_work();
  report_time(wide, operations);
  report("wide_to_small", wide / small);
}

}  // namespace

void offer_stalls(Menu& menu) {
  const size_t live = scaled(256 * kMiB);
  if (menu.offer("pauses/refused", "4,000 requests, of which every other asks for 64 TiB")) {
    refused();
  }
  for (const size_t largest : {kKiB, 32 * kKiB, 256 * kKiB}) {
    const Text name("pauses/crowd-%s", size_name(largest).c_str());
    if (menu.offer(name, "32 threads replace 256 MiB in blocks from 16 bytes up to that size")) {
      crowd(live, largest);
    }
    if (menu.offer(Text("%s-limit", name.c_str()), "The same at 88% of POOLALLOC_MEMORY_LIMIT")) {
      limit_near(menu, live);
      crowd(live, largest);
    }
  }
  if (menu.offer("pauses/many-threads", "Without rseq, 20,000 threads start, allocate and wait")) {
    menu.require_setting("GLIBC_TUNABLES", "glibc.pthread.rseq=0");
    many_threads();
  }
  if (menu.offer("pauses/find-pages",
                 "Blocks of 2 to 3 MiB are replaced, beside 128 GiB of untouched ones")) {
    find_pages();
  }
}

}  // namespace poolalloc::bench
