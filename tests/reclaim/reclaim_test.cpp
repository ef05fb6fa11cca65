#include <random>
#include <thread>

#include "cache/lifecycle.hpp"
#include "heap/usage.hpp"
#include "reclaim/reclaimer.hpp"
#include "reclaim/role.hpp"
#include "support/blocks.hpp"
#include "support/pages.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::usage;

class Reclaim : public test::WholeAllocator {
 protected:
  void SetUp() override {
    SKIP_UNLESS_PURGING_WORKS();
    set_memory_limit(0);
  }

  static std::vector<void*> burst(size_t bytes) {
    std::vector<void*> blocks;
    for (size_t size = 16, total = 0; total < bytes; total += size, size = size * 7 % 1021) {
      blocks.push_back(std::memset(api::allocate(size), 1, size));
    }
    return blocks;
  }

  // Takes enough slow paths for the clock to be read.
  static void keep_busy() {
    for (int i = 0; i < 2000; ++i) api::deallocate(api::allocate(3 * kMiB));
  }
};

TEST_F(Reclaim, ReturnsABurstWithinFourEpochsAndThenHasNothingToDo) {
  deallocate(burst(48 * kMiB));
  EXPECT_GE(usage.resident(), 48 * kMiB);
  for (int epoch = 0; epoch < 4; ++epoch) EXPECT_TRUE(run_epoch());
  EXPECT_EQ(usage.resident(), 0);
  EXPECT_FALSE(run_epoch());
  EXPECT_EQ(usage.mapped(), 0);
}

TEST_F(Reclaim, BatchesSurviveExactlyOneEpochAsVictims) {
  const std::vector<void*> blocks = allocate(2000, 64);
  drain_all();
  deallocate(blocks);
  run_epoch();
  EXPECT_EQ(census().cached_block_bytes, blocks.size() * 64);
  run_epoch();
  EXPECT_EQ(census().cached_block_bytes, 0);
}

TEST_F(Reclaim, ReturnsThePagesBetweenSurvivors) {
  if (os::page_size() > 4 * kKiB) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  std::vector<void*> blocks = burst(48 * kMiB);
  std::vector<void*> survivors;
  for (size_t i = 0; i < blocks.size(); i += 97) survivors.push_back(std::exchange(blocks[i], {}));
  deallocate(blocks);
  for (int epoch = 0; epoch < 4; ++epoch) run_epoch();
  EXPECT_LE(usage.resident(), survivors.size() * 5 * kKiB);
  EXPECT_FALSE(run_epoch());
  for (const void* survivor : survivors) ASSERT_EQ(*static_cast<const char*>(survivor), 1);
  deallocate(survivors);
}

TEST_F(Reclaim, ATrickleOfFreesDoesNotPutOffTheSweep) {
  if (os::page_size() > 4 * kKiB) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  constexpr size_t kPerSpan = heap::kTileBytes / 64;
  std::vector<void*> blocks = allocate(16 * kMiB / 64, 64);
  // Survivors in the first kernel page of each span, of which one dies in each epoch.
  std::vector<void*> survivors[6];
  for (void*& block : blocks) {
    const size_t index = address_of(block) / 64 % kPerSpan;
    if (index < std::size(survivors)) survivors[index].push_back(std::exchange(block, {}));
  }
  deallocate(blocks);
  for (size_t epoch = 0; epoch < 5; ++epoch) {
    deallocate(survivors[epoch]);
    drain_all();
    run_epoch();
  }
  EXPECT_LE(usage.resident(), 4 * kMiB);
  deallocate(survivors[5]);
}

TEST_F(Reclaim, TakesNothingFromASteadyWorkload) {
  const auto cycle = [] {
    deallocate(burst(16 * kMiB));
    run_epoch();
  };
  // The first rounds need more than the later ones, and that goes back once.
  for (int epoch = 0; epoch < 10; ++epoch) cycle();
  const size_t returned = usage.returned();
  for (int epoch = 0; epoch < 20; ++epoch) cycle();
  EXPECT_LE(usage.returned() - returned, kMiB);
}

TEST_F(Reclaim, TurnoverHealsAShrunkenCacheOntoHugePages) {
  std::mt19937 random(1);
  std::vector<void*> blocks = allocate(64 * kMiB / 256, 256);
  std::shuffle(blocks.begin(), blocks.end(), random);
  for (; blocks.size() > 8 * kMiB / 256; blocks.pop_back()) api::deallocate(blocks.back());
  for (int turnover = 0; turnover < 14; ++turnover) {
    run_epoch();
    for (size_t step = 0; step < blocks.size(); ++step) {
      void*& block = blocks[random() % blocks.size()];
      api::deallocate(block);
      block = api::allocate(256);
    }
  }
  EXPECT_LE(usage.resident(), 11 * kMiB);
  const auto on_huge_page = [](void* block) {
    const heap::Region& region = heap::region_at(address_of(block));
    return region.chunks[heap::chunk_index(address_of(block))].state.get() ==
           heap::Chunk::State::kHugePage;
  };
  if (os::page_size() == heap::kPageBytes) {
    EXPECT_GE(std::ranges::count_if(blocks, on_huge_page), blocks.size() * 2 / 3);
  }
  deallocate(blocks);
}

TEST_F(Reclaim, OneClassDoesNotMakeAnotherGrow) {
  constexpr size_t kLive = 32 * kMiB;
  for (const size_t size : {64, 128, 256, 512, 1024}) {
    std::vector<void*> blocks = allocate(kLive / size, size);
    EXPECT_LE(usage.resident(), kLive + 7 * kMiB) << size;
    // So that a few cached blocks keep every span alive.
    std::shuffle(blocks.begin(), blocks.end(), std::mt19937(1));
    deallocate(blocks);
  }
}

TEST_F(Reclaim, IdlePagesMakeUpForGrowthThatTheyCannotServe) {
  deallocate(burst(48 * kMiB));
  void* table = api::allocate_zeroed(48 * kMiB);
  EXPECT_LE(usage.resident(), 70 * kMiB);
  api::deallocate(table);
}

TEST_F(Reclaim, AHeapOfBigBlocksThatSwingsIsNotFaultedInOverAndOver) {
  std::mt19937 random(1);
  std::vector<void*> blocks(20);  // few enough for what may be idle without the thread
  for (int step = 0; step < 100000; ++step) {
    void*& block = blocks[random() % blocks.size()];
    api::deallocate(block);
    const size_t least = kKiB << random() % 12;
    block = api::allocate(least + random() % least);
  }
  EXPECT_LE(usage.returned(), 2 * usage.peak());
  deallocate(blocks);
}

TEST_F(Reclaim, PiecesAndOneBlockOfTheirSizeTakeTurnsWithoutAddingUp) {
  constexpr size_t kLive = 48 * kMiB;
  for (int round = 0; round < 6; ++round) {
    deallocate(allocate(kLive / (64 * kKiB), 64 * kKiB));
    void* whole = api::allocate(kLive);
    EXPECT_LE(usage.resident(), kLive + 12 * kMiB) << round;
    api::deallocate(whole);
  }
}

TEST_F(Reclaim, ANewBlockOfTwoPagesIsNotWrittenTo) {
  if (os::page_size() > heap::kPageBytes) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  std::vector<void*> blocks(2000);
  const size_t before = os::anonymous_bytes();
  for (void*& block : blocks) block = api::allocate(8 * kKiB);
  EXPECT_LE(os::anonymous_bytes(), before + kMiB);
  deallocate(blocks);
}

TEST_F(Reclaim, SlowPathsRunTheEpochsThatTheClockCallsFor) {
  const uint64_t start = epochs();
  keep_busy();
  EXPECT_EQ(epochs(), start);
  advance_epochs(1);
  keep_busy();
  EXPECT_EQ(epochs(), start + 1);
  advance_epochs(1000);
  keep_busy();
  EXPECT_EQ(epochs(), start + 5);
}

TEST_F(Reclaim, AnAtforkHandlerDoesNotWaitForTheReclaimer) {
  deallocate(burst(kMiB));
  std::atomic<int> step = 0;
  std::thread reclaimer([&] {
    const Role role(true);
    step = 1;
    for (int i = 0; i < 5000 && step != 2; ++i) usleep(1000);
    step = 3;
  });
  while (step == 0) std::this_thread::yield();
  cache::for_each_lock([](Lock& lock) { lock.lock(); });
  advance_epochs(1);
  keep_busy();
  EXPECT_EQ(release_all(), 0);
  EXPECT_EQ(heap::add_domain(0, os::kNoNode), nullptr) << "fork would not hold its locks";
  cache::for_each_lock([](Lock& lock) { lock.unlock(); });
  EXPECT_EQ(step.exchange(2), 1);
  reclaimer.join();
}

TEST_F(Reclaim, RetentionIsBoundedWithNeitherThreadNorTime) {
  deallocate(burst(200 * kMiB));
  EXPECT_LE(usage.resident(), 80 * kMiB);
}

TEST_F(Reclaim, NearTheLimitPagesGoBackAtOnce) {
  set_memory_limit(16 * kMiB);
  std::vector<void*> blocks = burst(40 * kMiB);
  EXPECT_GE(usage.resident(), 40 * kMiB) << "the limit is soft";
  deallocate(blocks);
  EXPECT_LE(usage.resident(), 16 * kMiB);
}

TEST_F(Reclaim, TheLimitHoldsWhileTheReclaimerIsBusy) {
  const std::vector<void*> blocks = allocate(40, kMiB);
  for (void* block : blocks) std::memset(block, 1, kMiB);
  set_memory_limit(16 * kMiB);
  std::atomic<bool> busy = false;
  std::thread reclaimer([&] {
    const Role role(true);
    busy = true;
    usleep(100000);
  });
  while (!busy) std::this_thread::yield();
  deallocate(blocks);
  EXPECT_LE(usage.resident(), 16 * kMiB);
  reclaimer.join();
}

TEST_F(Reclaim, ChurnNearTheLimitReturnsLittle) {
  std::mt19937 random(1);
  std::vector<void*> blocks(8192);
  const auto churn = [&](int steps) {
    while (steps-- != 0) {
      void*& block = blocks[random() % blocks.size()];
      api::deallocate(block);
      const size_t size = 16 + random() % (size_t{16} << random() % 12);
      block = std::memset(api::allocate(size), 1, size);
    }
  };
  churn(50000);
  set_memory_limit(census().in_use * 10 / 7);
  churn(50000);
  const size_t returned = usage.returned();
  churn(100000);
  EXPECT_LE(usage.returned() - returned, census().in_use);
  EXPECT_LE(usage.resident(), memory_limit());

  // The live blocks alone are now above the ceiling, and no release can help for long.
  set_memory_limit(census().in_use * 100 / 88);
  churn(50000);
  const size_t returned_above = usage.returned();
  churn(200000);
  EXPECT_LE(usage.returned() - returned_above, census().in_use);
  deallocate(blocks);
}

TEST_F(Reclaim, FarFromTheLimitPagesAreKept) {
  set_memory_limit(kGiB);
  deallocate(burst(40 * kMiB));
  EXPECT_GE(usage.resident(), 40 * kMiB);
}

TEST_F(Reclaim, ReleaseReturnsEverythingAndSaysHowMuch) {
  deallocate(burst(8 * kMiB));
  const size_t resident = usage.resident();
  EXPECT_EQ(release_all(), resident);
  EXPECT_EQ(usage.resident(), 0);
}

}  // namespace
}  // namespace poolalloc::reclaim
