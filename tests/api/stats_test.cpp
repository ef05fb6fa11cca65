// The statistics tell the truth, through our functions and through glibc's. This program runs on
// libpoolalloc.so.
#include <gtest/gtest.h>
#include <malloc.h>
#include <poolalloc/poolalloc.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <string>
#include <thread>
#include <vector>

namespace {

constexpr size_t kMiB = 1 << 20;
// What glibc may allocate meanwhile, to start the reclaimer's thread.
constexpr double kSlack = 4096;

poolalloc_stats totals() {
  poolalloc_stats stats;
  EXPECT_EQ(poolalloc_get_stats(&stats, sizeof stats), 0);
  return stats;
}

poolalloc_class_stats class_of(size_t size) {
  poolalloc_class_stats stats = {};
  for (size_t index = 0; stats.block_size < size; ++index) {
    if (poolalloc_get_class_stats(index, &stats, sizeof stats) != 0) return {};
  }
  return stats;
}

std::string text() {
  std::string result(64 << 10, '\0');
  result.resize(poolalloc_stats_text(result.data(), result.size()));
  return result;
}

uint64_t number_after(const std::string& words, const char* label) {
  return std::stoull(words.substr(words.find(label) + std::strlen(label)));
}

bool uses_rseq() { return text().find("mode rseq") != std::string::npos; }

// Returns the blocks' usable bytes.
size_t fill(std::vector<void*>& blocks, size_t size) {
  size_t bytes = 0;
  for (void*& block : blocks) {
    block = std::memset(malloc(size), 1, size);
    bytes += malloc_usable_size(block);
  }
  return bytes;
}

void free_all(const std::vector<void*>& blocks) {
  for (void* block : blocks) free(block);
}

size_t count_resident(const std::vector<void*>& blocks) {
  const uintptr_t page = sysconf(_SC_PAGESIZE);
  size_t count = 0;
  for (void* block : blocks) {
    unsigned char state = 0;
    void* start = reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(block) & ~(page - 1));
    if (mincore(start, page, &state) == 0) count += state & 1;
  }
  return count;
}

std::vector<int> allowed_cpus() {
  cpu_set_t set;
  sched_getaffinity(0, sizeof set, &set);
  std::vector<int> cpus;
  for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &set)) cpus.push_back(cpu);
  }
  return cpus;
}

void move_to(int cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  ASSERT_EQ(sched_setaffinity(0, sizeof set, &set), 0);
}

TEST(Stats, InUseFollowsBlocksOfEverySize) {
  for (const size_t size : {8UL, 100UL, 3000UL, 70'000UL, 3 * kMiB, 70 * kMiB}) {
    std::vector<void*> blocks(size < kMiB ? 300 : 1);
    const poolalloc_stats before = totals();
    const size_t bytes = fill(blocks, size);
    const poolalloc_stats during = totals();
    free_all(blocks);
    const poolalloc_stats after = totals();
    EXPECT_NEAR(during.in_use, before.in_use + bytes, size < 70'000 ? 0 : kSlack) << size;
    EXPECT_EQ(after.in_use, during.in_use - bytes) << size;
    EXPECT_LE(during.in_use + during.cached, during.resident) << size;
    EXPECT_LE(during.resident, during.mapped) << size;
    EXPECT_LE(during.resident, after.peak) << size;
  }
}

TEST(Stats, FreedBlocksMoveFromInUseToCachedInTheirClass) {
  std::vector<void*> blocks(100);
  const poolalloc_class_stats before = class_of(700);
  const size_t bytes = fill(blocks, 700);
  const poolalloc_class_stats during = class_of(700);
  free(blocks.back());
  const poolalloc_class_stats after = class_of(700);
  blocks.pop_back();
  free_all(blocks);
  EXPECT_EQ(during.block_size * 100, bytes);
  EXPECT_EQ(during.in_use, before.in_use + bytes);
  EXPECT_EQ(after.in_use, during.in_use - during.block_size);
  EXPECT_EQ(after.cached, during.cached + during.block_size);
}

TEST(Stats, CachedBlocksGapsAndFreePagesAreToldApart) {
  std::vector<void*> blocks(40'000);
  const size_t bytes = fill(blocks, 100);
  poolalloc_release();
  const poolalloc_stats full = totals();
  free(blocks[1]);
  EXPECT_GT(totals().cached_blocks, full.cached_blocks);
  for (size_t index = 3; index < blocks.size(); index += 2) free(blocks[index]);
  poolalloc_release();
  const poolalloc_stats holed = totals();
  const size_t freed = bytes / 2;
  const size_t slack = bytes / 20;
  EXPECT_NEAR(holed.gaps, full.gaps + freed, slack);
  EXPECT_LT(holed.cached_blocks + holed.free_pages, slack);

  std::vector<void*> large(1);
  fill(large, kMiB);
  const poolalloc_stats before = totals();
  free_all(large);
  const poolalloc_stats after = totals();
  EXPECT_GE(after.free_pages, before.free_pages + kMiB);
  EXPECT_EQ(after.cached_blocks + after.gaps + after.free_pages, after.cached);
  for (size_t index = 0; index < blocks.size(); index += 2) free(blocks[index]);
}

TEST(Stats, NodesAddUpToTheTotals) {
  std::vector<void*> small(1000);
  std::vector<void*> huge(1);
  fill(small, 500);
  fill(huge, 40 * kMiB);
  poolalloc_node_stats sum = {};
  poolalloc_node_stats node;
  for (size_t index = 0; poolalloc_get_node_stats(index, &node, sizeof node) == 0; ++index) {
    sum.in_use += node.in_use;
    sum.cached += node.cached;
    sum.resident += node.resident;
  }
  const poolalloc_stats all = totals();
  EXPECT_EQ(sum.in_use, all.in_use);
  EXPECT_EQ(sum.cached, all.cached);
  EXPECT_EQ(sum.resident, all.resident);
  free_all(small);
  free_all(huge);
}

TEST(Stats, ReleaseIsCountedAndTheKernelAgrees) {
  std::vector<void*> blocks(8000);
  const size_t bytes = fill(blocks, 4000);
  const poolalloc_stats full = totals();
  ASSERT_EQ(count_resident(blocks), blocks.size());
  free_all(blocks);
  const size_t released = poolalloc_release();
  const poolalloc_stats empty = totals();
  EXPECT_LT(count_resident(blocks), blocks.size() / 50);
  EXPECT_LT(empty.resident, kMiB);
  EXPECT_GT(released, 0U);
  EXPECT_GE(empty.returned - full.returned, released);
  EXPECT_GE(empty.returned - full.returned, full.resident - empty.resident);
  // The thread may have faulted one huge page in ahead meanwhile.
  EXPECT_LE(empty.returned - full.returned, full.resident - empty.resident + 2 * kMiB);
  EXPECT_GE(empty.peak, bytes);
}

TEST(Stats, ShowsTheLimit) {
  poolalloc_set_memory_limit(512 * kMiB);
  EXPECT_EQ(totals().limit, 512 * kMiB);
  EXPECT_NE(text().find("limit 512.0 MiB"), std::string::npos);
  poolalloc_set_memory_limit(0);
  EXPECT_EQ(totals().limit, 0U);
}

TEST(Stats, StructsMayBeShorterOrLongerThanOurs) {
  struct {
    poolalloc_stats known;
    uint64_t later;
  } stats;
  std::memset(&stats, 0xff, sizeof stats);
  ASSERT_EQ(poolalloc_get_stats(&stats.known, sizeof(uint64_t)), 0);
  EXPECT_EQ(stats.known.in_use, totals().in_use);
  EXPECT_EQ(stats.known.cached, UINT64_MAX);
  ASSERT_EQ(poolalloc_get_stats(&stats.known, sizeof stats), 0);
  EXPECT_EQ(stats.known.mapped, totals().mapped);
  EXPECT_EQ(stats.later, 0U);
}

TEST(Stats, RefusesNullAndIndexesPastTheEnd) {
  poolalloc_class_stats size_class = {};
  poolalloc_node_stats node = {};
  EXPECT_EQ(poolalloc_get_stats(nullptr, 8), EINVAL);
  EXPECT_EQ(poolalloc_get_class_stats(0, nullptr, 8), EINVAL);
  EXPECT_EQ(poolalloc_get_node_stats(0, nullptr, 8), EINVAL);
  EXPECT_EQ(poolalloc_get_class_stats(SIZE_MAX, &size_class, sizeof size_class), ENOENT);
  EXPECT_EQ(poolalloc_get_node_stats(SIZE_MAX, &node, sizeof node), ENOENT);
}

TEST(Stats, TextIsCutLikeSnprintfs) {
  static char whole[64 << 10];
  static char part[sizeof whole];
  for (const auto write : {poolalloc_stats_text, poolalloc_stats_json}) {
    const size_t length = write(whole, sizeof whole);
    ASSERT_EQ(length, std::strlen(whole));
    ASSERT_EQ(write(nullptr, 0), length);
    for (const size_t size : {1UL, 10UL, length / 2, length, length + 1}) {
      std::memset(part, '#', sizeof part);
      ASSERT_EQ(write(part, size), length);
      ASSERT_TRUE(std::memcmp(part, whole, size - 1) == 0 && part[size - 1] == '\0' &&
                  part[size] == '#')
          << size;
    }
  }
}

TEST(Mallinfo, SplitsTheHeapAsGlibcDoes) {
  std::vector<void*> small(1000);
  const struct mallinfo2 before = mallinfo2();
  const size_t small_bytes = fill(small, 200);
  void* huge = malloc(1024 * kMiB);
  const struct mallinfo2 during = mallinfo2();
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
  const struct mallinfo narrow = mallinfo();
  const poolalloc_stats ours = totals();
  EXPECT_NEAR(during.uordblks, before.uordblks + small_bytes, kSlack);
  EXPECT_EQ(during.hblks, before.hblks + 1);
  EXPECT_EQ(during.hblkhd, before.hblkhd + malloc_usable_size(huge));
  EXPECT_EQ(during.arena, during.uordblks + during.fordblks);
  EXPECT_EQ(during.uordblks + during.hblkhd, ours.in_use);
  EXPECT_EQ(during.arena + during.hblkhd, ours.resident);
  EXPECT_EQ(static_cast<size_t>(narrow.uordblks), during.uordblks);
  EXPECT_EQ(static_cast<size_t>(narrow.hblkhd), during.hblkhd);
  free(huge);
  free_all(small);
}

TEST(MallocTrim, ReachesTheListsOfEveryCpu) {
  constexpr size_t kSize = 2900;  // a class that nothing else in this program uses
  std::thread([] {}).join();      // gives each CPU a shard
  if (!uses_rseq()) GTEST_SKIP() << "without rseq the lists belong to threads, not to CPUs";
  const std::vector<int> cpus = allowed_cpus();
  std::vector<void*> blocks(500);
  malloc_trim(0);
  const poolalloc_class_stats before = class_of(kSize);
  ASSERT_EQ(before.in_use, 0U);

  for (const int cpu : cpus) {
    move_to(cpu);
    fill(blocks, kSize);
    free_all(blocks);
  }
  move_to(cpus.front());
  ASSERT_GT(class_of(kSize).cached, 0U);
  EXPECT_EQ(malloc_trim(0), 1);
  EXPECT_EQ(malloc_trim(0), 0);
  EXPECT_EQ(class_of(kSize).cached, 0U);
  EXPECT_LT(count_resident(blocks), blocks.size() / 10);
}

TEST(ProducerAndConsumer, ShowStealsAndMemoryLevelsOff) {
  constexpr int kRounds = 400;
  const std::vector<int> cpus = allowed_cpus();
  if (cpus.size() < 2) GTEST_SKIP() << "needs two CPUs";
  std::vector<void*> blocks(4000);
  sem_t filled;
  sem_t emptied;
  sem_init(&filled, 0, 0);
  sem_init(&emptied, 0, 0);

  std::thread consumer([&] {
    move_to(cpus.back());
    for (int round = 0; round < kRounds; ++round) {
      sem_wait(&filled);
      free_all(blocks);
      sem_post(&emptied);
    }
  });
  move_to(cpus.front());
  uint64_t early_peak = 0;
  for (int round = 0; round < kRounds; ++round) {
    fill(blocks, 64);
    sem_post(&filled);
    sem_wait(&emptied);
    if (round == kRounds / 10) early_peak = totals().peak;
  }
  consumer.join();

  // Nearly 100 MiB have passed from one CPU to the other.
  EXPECT_LE(totals().peak, early_peak + kMiB / 2);
  const std::string summary = text();
  EXPECT_GT(number_after(summary, "stolen "), 5 * number_after(summary, "spans ")) << summary;
}

}  // namespace
