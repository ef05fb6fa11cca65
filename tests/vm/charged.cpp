// What the process's cgroup is charged, by its own memory.current. Each case prints one line of
// names and values; sizes are in MiB.
#include <fcntl.h>
#include <sys/mman.h>

#include <cstdio>
#include <cstring>

#include "harness/cache.hpp"

namespace poolalloc::bench {
namespace {

// The number after `label` in a file of the group that init.sh makes. It calls no allocator.
double group_mib(const char* name, const char* label = "") {
  std::array<char, 4 * kKiB> text{};
  const int file = open(Text("/sys/fs/cgroup/outer/%s", name), O_RDONLY | O_CLOEXEC);
  const bool was_read = read(file, text.data(), text.size() - 1) > 0;
  close(file);
  const char* found = was_read ? std::strstr(text.data(), label) : nullptr;
  if (found == nullptr) fail(Text("cannot read %s", name));
  return std::strtod(found + std::strlen(label), nullptr) / kMiB;
}

double charged() { return group_mib("memory.current"); }

// Tests the benchmarks' measure of memory, on huge pages that are unmapped but for one small page.
void hide() {
  constexpr size_t kHugePage = 2 * kMiB;
  constexpr size_t kBytes = 32 * kHugePage;
  const double before = charged();
  const double held = held_mib();
  void* space =
      mmap(nullptr, kBytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  char* first = static_cast<char*>(space) + -reinterpret_cast<uintptr_t>(space) % kHugePage;
  if (madvise(first, kBytes, MADV_HUGEPAGE) != 0) fail("cannot map huge pages");
  for (char* page = first; page < first + kBytes; page += kHugePage) {
    *page = 1;
    madvise(page + kSmallestPage, kHugePage - kSmallestPage, MADV_DONTNEED);
  }
  std::printf("charged %.0f held %.0f resident %.0f own_frames %d\n", charged() - before,
              held_mib() - held, resident_mib(), held_is_per_process() ? 1 : 0);
}

void hide_as_nobody() {
  if (setuid(65534) != 0) fail("cannot give up root");
  hide();
}

// Waits, without a call to the allocator, until the charge is an eighth of the burst.
void burst() {
  constexpr size_t kBytes = 128 * kMiB;
  constexpr double kPatience = 20;
  BlockQueue blocks;
  for (size_t count = 0; count < kBytes / kKiB; ++count) blocks.allocate(kKiB);
  const double peak = charged();
  const double huge = group_mib("memory.stat", "anon_thp ");
  blocks.free_all(1024);
  const double start = now();
  while (charged() > mib(kBytes / 8) && now() < start + kPatience) sleep_for(0.1);
  std::printf("peak %.0f huge %.0f after %.0f seconds %.1f\n", peak, huge, charged(),
              now() - start);
}

// Four threads keep 80% of the limit alive between them, and replace it again and again.
void churn() {
  constexpr size_t kThreads = 4;
  constexpr size_t kTurnovers = 12;
  constexpr Sizes kSizes = {16, 32 * kKiB, true};
  const double limit = group_mib("memory.max");
  const auto share = static_cast<size_t>(0.8 * limit * kMiB / kThreads);
  std::array<Cache, kThreads> caches;
  run_threads(kThreads, [&](size_t index) {
    caches[index] = Cache(share / kKiB, index);
    caches[index].fill(share, kSizes);
    caches[index].add(kTurnovers * share, kSizes);
  });
  size_t live = 0;
  for (const Cache& cache : caches) live += cache.live();
  std::printf("limit %.0f live %.0f charged %.0f\n", limit, mib(live), charged());
}

constexpr auto kCases = std::to_array<Workload>({
    {"hide", "Unmaps most of each of 32 huge pages", hide},
    {"hide-as-nobody", "The same without root", hide_as_nobody},
    {"burst", "Frees 128 MiB but for 1 block in 1,024", burst},
    {"churn", "Churns at 80% of memory.max", churn},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int count, char** words) {
  return poolalloc::bench::run_named({words, static_cast<size_t>(count)}, poolalloc::bench::kCases);
}
