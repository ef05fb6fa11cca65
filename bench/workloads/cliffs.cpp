// Ordinary patterns on which some allocators take many times as long as others.
#include <algorithm>
#include <array>
#include <cstdio>
#include <cstring>

#include "workloads/workloads.hpp"

// musl has none.
extern "C" [[gnu::weak]] int malloc_trim(size_t pad) noexcept;

namespace poolalloc::bench {
namespace {

constexpr double kSeconds = 0.2;

// Slow if the arrays all start at one offset in a page, so that a row lies in one set of the cache.
void columns(size_t bytes) {
  std::array<uint64_t*, 64> table{};
  for (uint64_t*& column : table) column = static_cast<uint64_t*>(allocate_touched(bytes));
  const size_t rows = bytes / sizeof(uint64_t);
  time_passes(kSeconds, rows * table.size(), [&] {
    for (size_t row = 0; row < rows; ++row) {
      for (uint64_t* column : table) column[row] += row;
    }
    escape(&table);
  });
}

void wobble(size_t bytes) {
  constexpr size_t kExtra = 100;
  void* buffer = allocate_touched(bytes);
  time_passes(kSeconds, 2, [&] {
    char* grown = checked(std::realloc(buffer, bytes + kExtra));
    grown[bytes + kExtra - 1] = 1;
    escape(grown);
    buffer = checked(std::realloc(grown, bytes));
  });
}

void aligned(size_t bytes) {
  time_passes(kSeconds, 1, [&] {
    char* block = checked(std::aligned_alloc(bytes, bytes));
    escape(std::memset(block, 1, bytes));
    std::free(block);
  });
}

template <typename Allocate>
void barely_used_in_a_loop(Allocate allocate) {
  time_passes(kSeconds, 1, [&] {
    char* block = checked(allocate());
    *block = 1;
    escape(block);
    std::free(block);
  });
}

void trims() {
  Random random(1);
  LiveSet(1000).fill(random, kUniform<100, 100>);
  const LiveSet request(20);
  time_passes(kSeconds, 1, [&] {
    request.fill(random, kUniform<16, 2000>);
    request.clear();
    if (malloc_trim != nullptr) malloc_trim(0);
  });
}

// Slow if the allocator starts a thread in a way that makes libc lock its streams.
void read_by_character() {
  constexpr size_t kCharacters = 10'000;
  Random random(1);
  BlockQueue freed = allocate_mixed(scaled(48 * kMiB), random);
  allocate_mixed(scaled(48 * kMiB), random);
  freed.free_all();
  FILE* zeros = std::fopen("/dev/zero", "re");
  if (zeros == nullptr) fail("cannot open /dev/zero");
  time_passes(kSeconds, kCharacters, [&] {
    for (size_t count = 0; count < kCharacters; ++count) {
      if (getc(zeros) != 0) fail("cannot read /dev/zero");
    }
  });
}

// Long enough for an allocator's background work to take part. The suite repeats it under limits
// that it derives from `live_mib`.
void churn() {
  constexpr size_t kThreads = 2;
  constexpr size_t kOperationsEach = 100'000;
  const size_t blocks_each = std::min<size_t>(scaled(32'768), 32'768);
  const std::array<LiveSet, kThreads> sets = {LiveSet(blocks_each), LiveSet(blocks_each)};
  std::array<size_t, kThreads> operations{};
  std::array<double, kThreads> seconds{};
  run_threads(kThreads, [&](size_t index) {
    Random random(index);
    sets[index].fill(random, kLogUniform<4, 15>);
  });
  run_threads(kThreads, [&](size_t index) {
    const double start = now();
    while (seconds[index] < scale()) {
      sets[index].replace(scaled(kOperationsEach), Random(operations[index] + index + kThreads),
                          kLogUniform<4, 15>);
      operations[index] += scaled(kOperationsEach);
      seconds[index] = now() - start;
    }
  });
  report_time((seconds[0] + seconds[1]) / static_cast<double>(operations[0] + operations[1]), 1);
  report("live_mib", mib(sets[0].bytes() + sets[1].bytes()));
}

struct SizedCliff {
  const char* name;
  const char* description;  // is followed by the size
  void (*run)(size_t bytes);
  std::array<size_t, 3> sizes;  // 0 for none
};

constexpr auto kSizedCliffs = std::to_array<SizedCliff>({
    {"columns", "64 arrays walked in step, each of", columns, {4 * kKiB, 64 * kKiB, kMiB}},
    {"wobble", "realloc adds 100 bytes and takes them off, at", wobble, {256 * kKiB, 8000 * kKiB}},
    {"aligned", "A block filled and freed, with a size and alignment of", aligned, {4 * kMiB}},
    {"malloc-loop",
     "A block allocated, touched once and freed, of",
     [](size_t bytes) { barely_used_in_a_loop([&] { return std::malloc(bytes); }); },
     {kMiB, 16 * kMiB}},
    {"calloc-loop",
     "A zeroed block allocated, touched once and freed, of",
     [](size_t bytes) { barely_used_in_a_loop([&] { return std::calloc(1, bytes); }); },
     {kMiB, 16 * kMiB}},
});

}  // namespace

void offer_cliffs(Menu& menu) {
  for (const SizedCliff& cliff : kSizedCliffs) {
    for (const size_t bytes : cliff.sizes) {
      if (bytes != 0 && menu.offer(Text("cliff/%s-%s", cliff.name, size_name(bytes).c_str()),
                                   Text("%s %zu KiB", cliff.description, bytes / kKiB))) {
        cliff.run(bytes);
      }
    }
  }
  if (menu.offer("cliff/trims", "malloc_trim after each request of 20 blocks")) trims();
  if (menu.offer("cliff/getc", "getc on the only thread, after half of 96 MiB was freed")) {
    read_by_character();
  }
  if (menu.offer("cliff/churn", "2 threads replace blocks of 16 bytes to 32 KiB, 280 MiB alive")) {
    churn();
  }
}

}  // namespace poolalloc::bench
