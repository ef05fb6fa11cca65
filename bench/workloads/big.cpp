// Big blocks, whose cost lies in the pages that the allocator touches, copies or asks for.
#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

void tally() {
  constexpr size_t kTable = 512 * kKiB;
  const size_t requests = scaled(2000);
  Random random(1);
  const double start = cpu_seconds();
  for (size_t request = 0; request < requests; ++request) {
    char* counts = checked(std::calloc(kTable, 1));
    for (size_t left = 200; left > 0; --left) ++counts[random.below(kTable)];
    escape(counts);
    std::free(counts);
  }
  report_time(cpu_seconds() - start, requests);
}

char* resize(char* block, size_t size) {
  block = checked(std::realloc(block, size));
  fill(block, 1);
  return block;
}

void swing() {
  const size_t swings = scaled(1000);
  char* buffer = nullptr;
  const double start = cpu_seconds();
  for (size_t left = swings; left > 0; --left) {
    for (const size_t size : {64 * kMiB, kMiB}) {
      buffer = resize(buffer, size);
      fill(buffer + size - 1, 1);
    }
  }
  report_time(cpu_seconds() - start, 2 * swings);
}

void doubled() {
  const size_t blocks = scaled(10);
  const double start = cpu_seconds();
  for (size_t left = blocks; left > 0; --left) {
    char* block = nullptr;
    for (size_t bits = 0; bits <= 28; ++bits) block = resize(block, size_t{1} << bits);
    std::free(block);
  }
  report_time(cpu_seconds() - start, blocks);
}

// Returns its size in MiB.
double fill_table() {
  const size_t bytes = scaled(kGiB);
  fill(checked(std::malloc(bytes)), bytes);
  return mib(bytes);
}

void time_to_fill() {
  const double start = now();
  fill_table();
  report_time(now() - start, 1);
}

// The program has one thread, and does not call the allocator again.
void promotion() {
  constexpr double kNearlyAll = 0.98;
  const double table = fill_table();
  const double start = now();
  while (huge_mib() < kNearlyAll * table && now() < start + 8 * scale()) sleep_for(0.1 * scale());
  report("seconds", now() - start);
  report("share_huge", huge_mib() / table);
}

constexpr auto kWorkloads = std::to_array<Workload>({
    {"big/tally", "2,000 callocs of 512 KiB, each written in 200 places and freed", tally},
    {"big/swing", "A buffer resized 2,000 times to 64 MiB and 1 MiB in turn; its ends are written",
     swing},
    {"big/doubled", "10 blocks doubled by realloc to 256 MiB; the first byte is written", doubled},
    {"big/fill", "A table of 1 GiB allocated and filled", time_to_fill},
    {"big/promotion", "From then until 98% of it is on huge pages, or 8 s", promotion},
});

}  // namespace

void offer_big_blocks(Menu& menu) { menu.offer_all(kWorkloads); }

}  // namespace poolalloc::bench
