#include <random>
#include <thread>

#include "cache/aging.hpp"
#include "cache/batch.hpp"
#include "cache/lifecycle.hpp"
#include "cache/reserve.hpp"
#include "cache/shared.hpp"
#include "heap/large.hpp"
#include "heap/usage.hpp"
#include "support/blocks.hpp"

namespace poolalloc::cache {
namespace {

constexpr size_t kSize = 64;

class Cache : public test::WholeAllocator {
 protected:
  static size_t capacity() { return list_capacity(heap::class_for(kSize)); }

  static uint64_t batches_moved() {
    const stats::Census::Batches batches = census().batches;
    return batches.head + batches.stolen + batches.victim + batches.spans;
  }

  // Blocks that have left their spans and are not in use.
  static size_t cached_blocks() {
    const SizeClass c = heap::class_for(kSize);
    const heap::SpanTotals totals = heap::arena(0).totals(c);
    return totals.spans * heap::kClasses[c].span_blocks - totals.free_blocks -
           census().classes[c - heap::kFirstClass].in_use / kSize;
  }

  static std::vector<void*> shuffled(std::vector<void*> blocks) {
    std::shuffle(blocks.begin(), blocks.end(), std::mt19937(1));
    return blocks;
  }

  // On a new thread, whose home is therefore that CPU's shard.
  template <typename Work>
  void on_cpu(int nth, Work work) const {
    std::thread([&] {
      move_to_cpu(nth);
      work();
    }).join();
  }

  // Leaves an empty private list, and `count` batches in the nth CPU's chain.
  void leave_batches_on(int nth, size_t count, std::vector<void*>& supply) {
    on_cpu(nth, [&] {
      const auto free_one = [&] {
        api::deallocate(supply.back());
        supply.pop_back();
      };
      const size_t before = cached_blocks();
      while (cached_blocks() <= before + count * capacity()) free_one();
      supply.push_back(api::allocate(kSize));
    });
  }
};

TEST_F(Cache, LooksAtTheHeadThenStealsThenTakesVictimsThenSpans) {
  if (cpu_count() < 2) GTEST_SKIP() << "stealing needs two CPUs";
  std::thread([] {}).join();
  std::vector<void*> supply = allocate(8 * capacity(), kSize);
  drain_all();
  leave_batches_on(0, 1, supply);
  age();
  leave_batches_on(1, 1, supply);
  leave_batches_on(0, 1, supply);

  std::string order;
  for (stats::Census::Batches before = census().batches; !order.ends_with("spans");) {
    supply.push_back(api::allocate(kSize));
    const stats::Census::Batches now = census().batches;
    if (now.head != before.head) order += " head";
    if (now.stolen != before.stolen) order += " steal";
    if (now.victim != before.victim) order += " victim";
    if (now.spans != before.spans) order += " spans";
    before = now;
  }
  EXPECT_EQ(order, " head steal victim spans");
  deallocate(supply);
}

TEST_F(Cache, BlocksSurviveExactlyOneEpochAsVictims) {
  std::vector<void*> blocks = allocate(6 * capacity(), kSize);
  drain_all();
  deallocate(blocks);
  ASSERT_EQ(cached_blocks(), blocks.size());
  EXPECT_TRUE(age());
  EXPECT_EQ(cached_blocks(), blocks.size());
  EXPECT_FALSE(age());
  EXPECT_EQ(cached_blocks(), 0);
}

TEST_F(Cache, AListInUseIsNotDrained) {
  std::vector<void*> blocks = allocate(100, kSize);
  drain_all();
  for (size_t freed = 1; freed <= 6; ++freed) {
    api::deallocate(blocks.back());
    blocks.pop_back();
    age();
    EXPECT_EQ(cached_blocks(), freed);
  }
  deallocate(blocks);
}

TEST_F(Cache, ChainsAreBounded) {
  deallocate(allocate(64 * kMiB / kSize, kSize));
  EXPECT_LE(cached_blocks() * kSize, 9 * kMiB);
  EXPECT_GE(cached_blocks(), 2 * capacity());
}

TEST_F(Cache, AScrambledTeardownIsSortedOnlyIfItIsLarge) {
  const size_t few = 256 * kKiB / kSize;
  for (int round = 0; round < 64; ++round) deallocate(shuffled(allocate(few, kSize)));
  EXPECT_GE(cached_blocks(), few);

  for (int round = 0; round < 2; ++round) deallocate(shuffled(allocate(16 * few, kSize)));
  EXPECT_LE(cached_blocks(), capacity());
}

TEST_F(Cache, AConsumerLeavesScrambledBatchesForThieves) {
  if (cpu_count() < 2) GTEST_SKIP() << "a consumer needs a CPU of its own";
  std::thread([] {}).join();
  for (int round = 0; round < 3; ++round) {
    move_to_cpu(0);
    const std::vector<void*> blocks = shuffled(allocate(4 * kMiB / kSize, kSize));
    drain_all();
    std::thread([&] {
      move_to_cpu(1);
      deallocate(blocks);
    }).join();
  }
  EXPECT_GE(cached_blocks() * kSize, kMiB);
}

TEST_F(Cache, CpusThatReuseTheirOwnBlocksStopRobbingEachOther) {
  if (cpu_count() < 2) GTEST_SKIP() << "stealing needs two CPUs";
  if (no_rseq_reason() != nullptr) GTEST_SKIP() << "a thread's habits end with it";
  const auto take_turns = [&](int rounds) {
    for (int turn = 0; turn < 2 * rounds; ++turn) {
      on_cpu(turn % 2, [&] {
        std::vector<void*> blocks = allocate(8 * capacity(), kSize);
        std::shuffle(blocks.begin(), blocks.end(), std::mt19937(turn));
        deallocate(blocks);
      });
    }
  };
  take_turns(200);
  const uint64_t stolen = census().batches.stolen;
  EXPECT_GT(stolen, 0);
  take_turns(10);
  EXPECT_EQ(census().batches.stolen, stolen);

  // What they took from each other at first has gone home, but for a few blocks.
  for (const int cpu : {0, 1}) {
    on_cpu(cpu, [&] {
      const std::vector<void*> blocks = allocate(8 * capacity(), kSize);
      const uint32_t own = heap::stripe_of(site_of(sched_getcpu()).shard);
      const auto foreign = [&](void* block) { return heap::stripe_at(address_of(block)) != own; };
      EXPECT_LT(std::ranges::count_if(blocks, foreign), blocks.size() / 10);
      deallocate(blocks);
    });
  }
}

TEST_F(Cache, OrderedBatchesOfAnotherCpuGoHomeIfFreedAmongTheOwn) {
  if (cpu_count() < 2) GTEST_SKIP() << "needs two CPUs";
  if (no_rseq_reason() != nullptr) GTEST_SKIP() << "a thread's habits end with it";
  const auto foreign_after_reuse = [&](size_t own_batches) {
    drain_all();
    std::vector<void*> blocks;
    on_cpu(0, [&] { blocks = allocate(8 * capacity(), kSize); });
    const uint32_t other = heap::stripe_at(address_of(blocks.back()));
    move_to_cpu(1);
    for (void* block : allocate(own_batches * capacity(), kSize)) blocks.push_back(block);
    for (int round = 0; round < 40; ++round) {
      deallocate(blocks);
      blocks = allocate(blocks.size(), kSize);
    }
    const auto foreign = [&](void* block) { return heap::stripe_at(address_of(block)) == other; };
    const size_t count = std::ranges::count_if(blocks, foreign);
    deallocate(blocks);
    return count;
  };
  EXPECT_GT(foreign_after_reuse(0), 7 * capacity());
  EXPECT_LT(foreign_after_reuse(8), 2 * capacity());
}

TEST_F(Cache, AThreadThatChangesCpuKeepsItsStripeUntilAnotherClaimsIt) {
  if (cpu_count() < 2) GTEST_SKIP() << "needs two CPUs";
  const auto stripe_of_new_blocks = [] {
    drain_all();
    const std::vector<void*> blocks = allocate(capacity(), kSize);
    const uint32_t stripe = heap::stripe_at(address_of(blocks.back()));
    deallocate(blocks);
    return stripe;
  };
  on_cpu(0, [&] {
    const uint32_t first = stripe_of_new_blocks();
    move_to_cpu(1);
    EXPECT_EQ(stripe_of_new_blocks(), first);
    on_cpu(0, [&] { EXPECT_EQ(stripe_of_new_blocks(), first); });
    EXPECT_NE(stripe_of_new_blocks(), first);
  });
}

TEST(Reserve, GrowsWhenBatchesAreMissedAndEndsForAConsumer) {
  constexpr uint32_t kMost = 20;
  Reserve reserve{};
  const auto give = [&](uint32_t count) {
    while (count-- != 0) reserve.note_given(kMost);
  };
  give(3);
  for (const bool found : {true, true, true, false}) reserve.note_head(found, kMost);
  EXPECT_EQ(reserve.batches(), 0);
  for (const uint32_t expected : {2, 6, 14, 20, 20}) {
    give(kMost);
    reserve.note_head(false, kMost);
    EXPECT_EQ(reserve.batches(), expected);
  }
  give(10 * kMost);
  EXPECT_EQ(reserve.batches(), 0);
}

TEST_F(Cache, AnEpochEmptiesTheRunCaches) {
  heap::free_large(heap::allocate_large(0, {kMiB}, heap::Growth::kAny, 1));
  ASSERT_EQ(heap::arena(0).cached_run_bytes(), kMiB);
  EXPECT_EQ(census().in_use, 0);
  age();
  EXPECT_EQ(heap::arena(0).cached_run_bytes(), 0);
}

TEST_F(Cache, TheFirstTinyBlocksShareNoCacheLineWithTheNext) {
  // Without rseq, a thread's first blocks come singly, before it has a cache.
  deallocate(allocate(100, kSize));
  for (const size_t size : {16, 32, 48}) {
    const std::vector<void*> blocks = allocate(8, size);
    for (size_t i = 1; i < blocks.size(); ++i) {
      EXPECT_GT(address_of(blocks[i]) / kLineBytes,
                (address_of(blocks[i - 1]) + size - 1) / kLineBytes)
          << size;
    }
    deallocate(blocks);
  }
}

TEST_F(Cache, ALargeBlockThatMovedKeepsItsRoomToGrow) {
  void* block = api::allocate(heap::kMaxSmallBytes);
  block = api::reallocate(block, heap::kMaxSmallBytes + 100);
  const size_t room = api::usable_size(block);
  ASSERT_GT(room, heap::kMaxSmallBytes + 2 * heap::kPageBytes);
  EXPECT_EQ(api::reallocate(block, heap::kMaxSmallBytes + 200), block);
  EXPECT_EQ(api::usable_size(block), room);
  api::deallocate(block);
}

TEST_F(Cache, HoveringAtAFullListStopsMovingBatches) {
  std::vector<void*> blocks = allocate(capacity() + 1, kSize);
  drain_all();
  deallocate(blocks);
  const uint64_t before = batches_moved();
  for (int round = 0; round < 10000; ++round) deallocate(allocate(3, kSize));
  EXPECT_GE(batches_moved(), before + 1);
  EXPECT_LE(batches_moved(), before + 12);
}

TEST_F(Cache, OneClassDoesNotMakeAnotherGrow) {
  constexpr size_t kLive = 32 * kMiB;
  const size_t before = heap::usage.resident();
  for (const size_t size : {64, 128, 256, 512, 1024}) {
    const std::vector<void*> blocks = allocate(kLive / size, size);
    EXPECT_LE(heap::usage.resident() - before, kLive + 6 * kMiB) << size;
    // So that a few cached blocks keep every span alive.
    deallocate(shuffled(blocks));
  }
}

TEST_F(Cache, ALongChainIsDroppedBeforeAnotherClassGrows) {
  deallocate(allocate(8 * kMiB / kSize, kSize));
  const size_t before = heap::usage.resident();
  const std::vector<void*> blocks = allocate(8 * kMiB / kKiB, kKiB);
  EXPECT_LE(heap::usage.resident(), before + 2 * kMiB);
  deallocate(blocks);
}

TEST_F(Cache, DrainsNeverHandABlockOutTwice) {
  std::atomic<int> working{4};
  std::atomic<int> damaged{0};
  std::vector<std::thread> threads;
  for (int id = 0; id < 4; ++id) {
    threads.emplace_back([&, id] {
      move_to_cpu(id % cpu_count());
      for (uint64_t round = 0; round < 100000; ++round) {
        uint64_t* blocks[4];
        for (auto*& block : blocks) {
          block = static_cast<uint64_t*>(api::allocate(kSize));
          block[0] = block[1] = round * 4 + id;
        }
        for (auto* block : blocks) {
          if (block[0] != round * 4 + id || block[1] != block[0]) ++damaged;
          api::deallocate(block);
        }
      }
      --working;
    });
  }
  while (working != 0) drain_all();
  for (std::thread& thread : threads) thread.join();
  EXPECT_EQ(damaged, 0);
  drain_all();
  EXPECT_EQ(cached_blocks(), 0);
}

}  // namespace
}  // namespace poolalloc::cache
