// Address space is scarce, and so are mappings.
#include <link.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <utility>

#include "hazards/activity.hpp"
#include "hazards/harness.hpp"
#include "stress/stamped_block.hpp"

namespace poolalloc::hazards {
namespace {

// Allocates until that fails, frees it all, and returns the bytes that it held.
long exhaust(size_t block_size) {
  // Big blocks are noted here and stay untouched, so that gigabytes cost no page faults.
  static void* untouched[1 << 13];
  const bool big = block_size >= kMiB;
  void* chain = nullptr;
  size_t count = 0;
  errno = 0;
  while (void* block = malloc(block_size)) {
    if (big) {
      CHECK(count < std::size(untouched));
      untouched[count] = block;
    } else {
      *static_cast<void**>(block) = std::exchange(chain, block);
    }
    ++count;
  }
  CHECK(errno == ENOMEM);
  for (size_t i = 0; big && i < count; ++i) free(untouched[i]);
  while (chain != nullptr) free(std::exchange(chain, *static_cast<void**>(chain)));
  return static_cast<long>(count * block_size);
}

// About 7 MiB, or twice that where each library has a gap of 2 MiB, as in RHEL 8.
long bytes_of_loaded_files() {
  const auto add = [](dl_phdr_info* object, size_t /*size*/, void* total) {
    const Elf64_Phdr* last = object->dlpi_phdr + object->dlpi_phnum - 1;
    while (last->p_type != PT_LOAD) --last;
    const Elf64_Phdr* first = object->dlpi_phdr;
    while (first->p_type != PT_LOAD) ++first;
    *static_cast<long*>(total) += static_cast<long>(last->p_vaddr + last->p_memsz - first->p_vaddr);
    return 0;
  };
  long total = 0;
  dl_iterate_phdr(add, &total);
  return total;
}

void check_most_is_usable(decltype(RLIMIT_AS) resource, long bytes) {
  const rlimit limit{static_cast<rlim_t>(bytes), static_cast<rlim_t>(bytes)};
  CHECK(setrlimit(resource, &limit) == 0);
  relaunch();
  const long unusable = std::max(bytes_of_loaded_files(), 7 * kMiB) + 5 * kMiB + bytes / 10;
  CHECK_AT_MOST(bytes - exhaust(kMiB), unusable);
  if (bytes <= 64 * kMiB) CHECK_AT_MOST(bytes - exhaust(1000), unusable);
  // What was freed in small pieces must serve one big block, and then small ones again.
  void* half = malloc(bytes / 2);
  CHECK(half != nullptr);
  free(half);
  CHECK_AT_MOST(bytes - exhaust(kMiB), unusable);
  churn_small(5000);
}

HAZARD(limit_of_64_mib) { check_most_is_usable(RLIMIT_AS, 64 * kMiB); }
HAZARD(limit_of_256_mib) { check_most_is_usable(RLIMIT_AS, 256 * kMiB); }
HAZARD(limit_of_1_gib) { check_most_is_usable(RLIMIT_AS, 1024 * kMiB); }
HAZARD(limit_of_4_gib) { check_most_is_usable(RLIMIT_AS, 4096 * kMiB); }
HAZARD(data_limit_of_256_mib) { check_most_is_usable(RLIMIT_DATA, 256 * kMiB); }

// Occupies all free address space, then opens the part below 2^39 again.
constexpr uintptr_t kLowest = uintptr_t{1} << 33;
constexpr uintptr_t kHighest = uintptr_t{1} << 39;

BEFORE_LIBRARIES(only_39_bit_addresses) {
  volatile char stack[kMiB];  // the stack cannot grow afterwards
  stack[0] = 0;
  constexpr int kFlags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  void* low = reinterpret_cast<void*>(kLowest);
  if (mmap(low, kHighest - kLowest, PROT_NONE, kFlags, -1, stack[0]) != low) {
    skip("the low addresses are in use");
  }
  for (size_t size = size_t{1} << 47; size >= 4096; size /= 2) {
    while (mmap(nullptr, size, PROT_NONE, kFlags, -1, 0) != MAP_FAILED) continue;
  }
  munmap(low, kHighest - kLowest);
}
HAZARD(only_39_bit_addresses) {
  void* block = malloc(256 * kMiB);
  CHECK(block != nullptr && reinterpret_cast<uintptr_t>(block) < kHighest);
  free(block);
  churn_on_threads();
  CHECK(malloc(kHighest) == nullptr && errno == ENOMEM);
  churn();
}

// Fork needs the commit charge again, and a core dump spans what is mapped.
HAZARD(a_freed_peak_leaves_room_to_map_and_to_fork) {
  const rlimit limit{4096 * kMiB, 4096 * kMiB};
  CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
  relaunch();
  CHECK(exhaust(2 * kMiB) > 3072 * kMiB);
  malloc_trim(0);
  CHECK(mmap(nullptr, 3840 * kMiB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
        MAP_FAILED);
}

HAZARD(fork_after_a_peak_beyond_the_memory_of_the_machine) {
  struct sysinfo machine {};
  CHECK(sysinfo(&machine) == 0);
  const size_t bytes = (machine.totalram + machine.totalswap) * machine.mem_unit;
  if (bytes > size_t{64} << 30) skip("it would take too long with so much memory");
  std::vector<void*> blocks(bytes / (16 * kMiB) * 5 / 4);
  for (void*& block : blocks) {
    if ((block = malloc(16 * kMiB)) == nullptr) skip("the system does not overcommit");
  }
  for (void* block : blocks) free(block);
  malloc_trim(0);
  const pid_t child = fork_child();
  if (child == 0) end_child();
  await_child(child);
}

long mapping_count() {
  FILE* maps = fopen("/proc/self/maps", "re");
  CHECK(maps != nullptr);
  long lines = 0;
  for (int letter = 0; letter != EOF; letter = getc_unlocked(maps)) lines += letter == '\n' ? 1 : 0;
  fclose(maps);
  return lines;
}

// The kernel's default limit is 65,530.
HAZARD(big_blocks_churn_in_few_mappings) {
  relaunch({"POOLALLOC_EPOCH_MS=1"});
  stress::Random random(1);
  std::vector<void*> blocks(4096);
  for (int step = 1; step <= 20000; ++step) {
    void*& block = blocks[random.below(blocks.size())];
    const size_t size = (64 << 10) + random.below(random.one_in(64) ? 64 * kMiB : 2 * kMiB);
    free(block);
    block = random.one_in(8) ? aligned_alloc(2 * kMiB, size) : malloc(size);
    if (block == nullptr) skip("the system does not overcommit a few GiB");
    if (step % 5000 == 0) CHECK_AT_MOST(mapping_count(), 4000);
  }
}

}  // namespace
}  // namespace poolalloc::hazards
