// What the process's cgroup is charged, by its own memory.current. Each case prints one line of
// names and values; sizes are in MiB.
#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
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

// The same for a family: three children share 32 MiB with their parent, and each copies 8.
void family() {
  const double before = charged();
  const double held = family_held_mib();
  const std::span<char> shared = mapped_array<char>(32 * kMiB);
  for (size_t child = 0; child < 3; ++child) {
    if (start_child() == 0) {
      fill(shared.data(), 8 * kMiB);
      raise(SIGSTOP);
    }
    waitpid(-1, nullptr, WUNTRACED);
  }
  std::printf("charged %.0f held %.0f\n", charged() - before, family_held_mib() - held);
}

template <void (*kCase)()>
void as_nobody() {
  if (setuid(65534) != 0 || prctl(PR_SET_DUMPABLE, 1) != 0) fail("cannot give up root");
  kCase();
}

// Waits, without a call to the allocator, until the charge is an eighth of the burst.
void burst(size_t keep_one_in) {
  constexpr size_t kBytes = 128 * kMiB;
  constexpr double kPatience = 20;
  BlockQueue blocks;
  for (size_t count = 0; count < kBytes / kKiB; ++count) blocks.allocate(kKiB);
  const double peak = charged();
  const double huge = group_mib("memory.stat", "anon_thp ");
  blocks.free_all(keep_one_in);
  const double start = now();
  while (charged() > mib(kBytes / 8) && now() < start + kPatience) sleep_for(0.1);
  std::printf("peak %.0f huge %.0f after %.0f seconds %.1f\n", peak, huge, charged(),
              now() - start);
}

// The small blocks take the place of a burst whose huge pages had to be split, and both have time
// enough to be moved to huge pages.
void lasting() {
  constexpr size_t kBytes = 64 * kMiB;
  Random random(1);
  allocate_mixed(kBytes, random).free_all(1024);
  malloc_trim(0);
  allocate_mixed(kBytes, random);
  allocate_touched(kBytes);
  for (size_t step = 0; step < 80; ++step) {
    std::free(allocate_touched(kKiB));
    sleep_for(0.1);
  }
  std::printf("charged %.0f huge %.0f\n", charged(), group_mib("memory.stat", "anon_thp "));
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
    {"hide-as-nobody", "The same without root", as_nobody<hide>},
    {"family", "Forks three children that copy part of their parent's memory", family},
    {"family-as-nobody", "The same without root", as_nobody<family>},
    {"burst", "Frees 128 MiB but for 1 block in 1,024", [] { burst(1024); }},
    {"dense-burst", "The same but for 1 block in 128", [] { burst(128); }},
    {"lasting", "Keeps a filled table and small blocks, 64 MiB of each, for 8 s", lasting},
    {"churn", "Churns at 80% of memory.max", churn},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int count, char** words) {
  return poolalloc::bench::run_named({words, static_cast<size_t>(count)}, poolalloc::bench::kCases);
}
