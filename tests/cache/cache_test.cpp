#include <barrier>
#include <map>
#include <random>
#include <thread>

#include "cache/budget.hpp"
#include "cache/lifecycle.hpp"
#include "cache/thread_cache.hpp"
#include "heap/large.hpp"
#include "heap/usage.hpp"
#include "support/blocks.hpp"
#include "support/pages.hpp"

namespace poolalloc::cache {
namespace {

constexpr size_t kSize = 64;

class Cache : public test::WholeAllocator {
 protected:
  static size_t capacity() { return Batch::kMaxCapacity; }

  static size_t list_bytes() {
    size_t most = 0;
    for (const PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
      most = std::max(most, cache->granted_bytes());
    }
    return most;
  }

  static uint64_t batches_moved() {
    const stats::Census::Batches batches = census().batches;
    return batches.head + batches.stolen + batches.victim + batches.spans;
  }

  // Blocks that have left their spans and are not in use.
  static size_t cached_blocks() { return census().cached_block_bytes / kSize; }

  static std::vector<void*> shuffled(std::vector<void*> blocks) {
    std::shuffle(blocks.begin(), blocks.end(), std::mt19937(1));
    return blocks;
  }

  // The blocks that lie shortly after the one before.
  static size_t count_near(const std::vector<void*>& blocks) {
    size_t near = 0;
    for (size_t i = 1; i < blocks.size(); ++i) {
      near += address_of(blocks[i]) - address_of(blocks[i - 1]) <= 512 ? 1 : 0;
    }
    return near;
  }

  // On a new thread, whose home is therefore that CPU's shard.
  template <typename Work>
  void on_cpu(int nth, Work work) const {
    std::thread([&] {
      move_to_cpu(nth);
      work();
    }).join();
  }

  // Leaves empty private lists, and one more batch in the nth CPU's chain.
  void leave_batch_on(int nth, std::vector<void*>& supply) {
    on_cpu(nth, [&] {
      Batch batch(0, 0, 1);
      batch.push(supply.back());
      supply.pop_back();
      put_batch(location_of(current_cpu()), heap::class_for(kSize), batch);
    });
  }
};

TEST_F(Cache, LooksAtTheHeadThenStealsThenTakesVictimsThenSpans) {
  if (cpu_count() < 2) GTEST_SKIP() << "stealing needs two CPUs";
  std::thread([] {}).join();
  topology::ensure_per_cpu();
  std::vector<void*> supply = allocate(8 * capacity(), kSize);
  drain_all();
  leave_batch_on(0, supply);
  rotate_chains(heap::class_for(kSize));
  leave_batch_on(1, supply);
  leave_batch_on(0, supply);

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

TEST_F(Cache, AnOwnerThatIsAskedHandsItsListsInByItself) {
  deallocate(allocate(100, kSize));
  PrivateCache& own = thread_cache != nullptr ? *thread_cache : *thread_state.cpu_cache;
  ASSERT_TRUE(own.ask());
  api::deallocate(api::allocate(2 * kSize));
  EXPECT_EQ(own.list(heap::class_for(kSize)).get(), 0);
  PrivateCache::Fences fences;
  EXPECT_EQ(own.take(fences), 0) << "it has been used since";
  EXPECT_FALSE(fences.cpus || fences.threads);
  EXPECT_NE(drop_victims(heap::class_for(kSize)), 0);
}

TEST_F(Cache, AfterAnyHistoryARunOfAllocationsAscends) {
  for (const size_t size : {16, 48, 256}) {
    for (const size_t count : {2000, 50000}) {
      for (int round = 0; round < 4; ++round) deallocate(shuffled(allocate(count, size)));
      const std::vector<void*> blocks = allocate(count, size);
      EXPECT_GE(count_near(blocks), count * 9 / 10) << size << " x " << count;
      deallocate(blocks);
    }
  }
}

TEST_F(Cache, ALongTeardownIsSortedInLongerBatches) {
  constexpr size_t kCount = 100'000;
  deallocate(shuffled(allocate(kCount, kSize)));
  EXPECT_LE(cached_blocks(), kCount / policy::kSortedListBlocks);
  const uint64_t before = census().batches.spans;
  const std::vector<void*> blocks = allocate(kCount, kSize);
  EXPECT_LE(census().batches.spans - before, kCount / (2 * policy::kSortedListBlocks));
  deallocate(blocks);
}

TEST_F(Cache, BurstsInOrderStayInTheChains) {
  for (int round = 0; round < 8; ++round) deallocate(allocate(2000, kSize));
  const uint64_t before = census().batches.spans;
  for (int round = 0; round < 20; ++round) deallocate(allocate(2000, kSize));
  EXPECT_LE(census().batches.spans, before + 20);
}

TEST_F(Cache, TheEndsOfSpansDoNotSendALongBurstToBeSorted) {
  constexpr size_t kUnevenSize = 48;
  for (int round = 0; round < 8; ++round) deallocate(allocate(20000, kUnevenSize));
  const uint64_t before = census().batches.spans;
  for (int round = 0; round < 20; ++round) deallocate(allocate(20000, kUnevenSize));
  EXPECT_LE(census().batches.spans, before + 20);
}

TEST_F(Cache, ALinkThatIsOverwrittenAtEitherEndIsCaught) {
  deallocate(allocate(100, kSize));
  const auto overwrite = [&](size_t offset, auto value) {
    const std::vector<void*> blocks = allocate(2, kSize);
    deallocate(blocks);
    std::memcpy(static_cast<char*>(blocks[1]) + offset, &value, sizeof value);
    allocate(2, kSize);
  };
  for (const int32_t value : {0, 1, -1, 0x41414141, 0x7fff}) {
    EXPECT_DEATH(overwrite(4, value), "corrupted free list") << value;
  }
  EXPECT_DEATH(overwrite(7, 'x'), "corrupted free list");
  EXPECT_DEATH(overwrite(0, '\0'), "corrupted free list");
}

TEST_F(Cache, ListsAndChainsKeepToTheBudget) {
  std::vector<void*> blocks;
  for (size_t size = 512; size <= kMiB; size += size / 8) {
    for (void* block : allocate(std::max<size_t>(512 * kKiB / size, 2), size))
      blocks.push_back(block);
  }
  deallocate(shuffled(blocks));
  EXPECT_LE(list_bytes(), budget.list_bytes());
  EXPECT_GE(list_bytes(), budget.list_bytes() / 2);
  EXPECT_LE(chain_bytes(), budget.chain_bytes());
  EXPECT_LE(census().cached_block_bytes, budget.list_bytes() + budget.chain_bytes());
}

TEST_F(Cache, TheBudgetMovesToTheClassThatMisses) {
  for (size_t size = 2 * kKiB; size <= kMiB; size += size / 8) deallocate(allocate(16, size));
  for (int round = 0; round < 1000; ++round) deallocate(allocate(2, 100 * kKiB));
  const uint64_t before = batches_moved();
  for (int round = 0; round < 1000; ++round) deallocate(allocate(2, 100 * kKiB));
  EXPECT_EQ(batches_moved(), before);
}

TEST_F(Cache, AConsumerLeavesItsBatchesForThieves) {
  if (cpu_count() < 2) GTEST_SKIP() << "a consumer needs a CPU of its own";
  const auto hand_over = [&] {
    const std::vector<void*> blocks = shuffled(allocate(kMiB / kSize, kSize));
    on_cpu(1, [&] { deallocate(blocks); });
  };
  for (int round = 0; round < 3; ++round) hand_over();
  const stats::Census::Batches before = census().batches;
  for (int round = 0; round < 10; ++round) hand_over();
  // A few are sorted, and each of those comes back from its spans in several pieces.
  EXPECT_GE(census().batches.stolen - before.stolen, 5 * (census().batches.spans - before.spans));
}

TEST_F(Cache, BlocksThatGoRoundBetweenTwoThreadsRegainTheirOrder) {
  if (cpu_count() < 2) GTEST_SKIP() << "a consumer needs a CPU of its own";
  constexpr size_t kCount = 1000;
  constexpr int kRounds = 1000;
  std::vector<void*> blocks = shuffled(allocate(kCount, kSize));
  std::barrier turn(2);
  const std::jthread consumer([&] {
    move_to_cpu(1);
    for (int round = 0; round < kRounds; ++round) {
      deallocate(blocks);
      turn.arrive_and_wait();
      turn.arrive_and_wait();
    }
  });
  for (int round = 0; round < kRounds; ++round) {
    turn.arrive_and_wait();
    blocks = allocate(kCount, kSize);
    turn.arrive_and_wait();
  }
  EXPECT_GE(count_near(blocks) + count_near({blocks.rbegin(), blocks.rend()}), kCount * 8 / 10);
  deallocate(blocks);
}

TEST_F(Cache, AFreedRunIsReusedWithoutItsPagesBeingTouched) {
  api::deallocate(api::allocate(256 * kKiB));  // the first owner's pages go back
  deallocate(allocate(100, kSize));
  void* block = api::allocate(256 * kKiB);
  std::memset(block, 7, 256 * kKiB);
  api::deallocate(block);
  EXPECT_EQ(census().in_use, 0);
  EXPECT_DEATH(api::deallocate(block), "double free");
  ASSERT_EQ(api::allocate(256 * kKiB), block);
  EXPECT_TRUE(test::all_bytes_are(block, 256 * kKiB, 7));
  api::deallocate(block);
}

TEST_F(Cache, CallocLeavesFreshPagesOfSmallBlocksUntouched) {
  SKIP_UNLESS_PURGING_WORKS();
  if (os::page_size() > 4 * kKiB) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  std::vector<void*> blocks(64);
  for (void*& block : blocks) {
    block = api::allocate_zeroed(16 * kKiB);
    // But for the page that it shares with the block before it.
    EXPECT_LE(test::resident_bytes(address_of(block), 16 * kKiB), 4 * kKiB);
  }
  deallocate(blocks);
}

TEST_F(Cache, ABigCallocInALoopIsNotFilledHoweverSmallTheHeap) {
  SKIP_UNLESS_PURGING_WORKS();
  size_t resident = 0;
  for (int i = 0; i < 64; ++i) {
    auto* block = static_cast<char*>(api::allocate_zeroed(kMiB));
    ASSERT_EQ(std::exchange(*block, 1), 0);
    resident = test::resident_bytes(address_of(block), kMiB);
    api::deallocate(block);
  }
  EXPECT_LE(resident, kMiB / 4);
}

TEST_F(Cache, ABlockShrunkToJustOverHalfGivesTheRestBack) {
  for (size_t size = 512; size <= 64 * kMiB; size *= 2) {
    void* block = api::reallocate(api::allocate(size), size / 2 + size / 64);
    EXPECT_LE(api::usable_size(block), size / 2 + size / 8) << size;
    api::deallocate(block);
  }
}

TEST_F(Cache, ADoubleFreeAmongOthersIsCaughtOnceTheBlockIsUsedOrDrained) {
  deallocate(allocate(100, kSize));
  const std::vector<void*> blocks = allocate(2, kSize);
  const auto use = [&] {
    deallocate({blocks[0], blocks[1], blocks[0]});
    for (int i = 0; i < 3; ++i) std::memset(api::allocate(kSize), 0, kSize);
  };
  EXPECT_DEATH(use(), "double free");
  const auto drain = [&] {
    deallocate({blocks[0], blocks[1], blocks[0]});
    drain_all();
  };
  EXPECT_DEATH(drain(), "double free");
  deallocate(blocks);
}

TEST_F(Cache, ADoubleFreeThatSpillsAnOrderedListIsNamed) {
  const std::vector<void*> blocks = allocate(8 * capacity(), kSize);
  PrivateCache& own = thread_cache != nullptr ? *thread_cache : *thread_state.cpu_cache;
  const auto is_full = [&] { return Batch(own.list(heap::class_for(kSize)).get()).room() == 0; };
  const auto misuse = [&] {
    size_t freed = 0;
    while (freed < 2 * capacity() || !is_full()) api::deallocate(blocks.at(freed++));
    api::deallocate(blocks[freed - 3]);
  };
  EXPECT_DEATH(misuse(), "double free");
  deallocate(blocks);
}

TEST_F(Cache, AChildRecountsListsThatWereChangingAtTheFork) {
  deallocate(allocate(100, kSize));
  const size_t bytes = list_bytes();
  first_cache()->granted += kMiB;
  repair_caches_after_fork();
  EXPECT_EQ(list_bytes(), bytes);
}

TEST_F(Cache, BlocksInFlightMayOutliveTheirTag) {
  const SizeClass c = heap::class_for(kSize);
  std::vector<void*> blocks = allocate(heap::kClasses[c].span_blocks / 2, kSize);
  drain_all();
  heap::Span& span = heap::span_at(address_of(blocks[0]));
  const auto free_some = [&] {
    for (int i = 0; i < 40; ++i, blocks.pop_back()) api::deallocate(blocks.back());
  };
  free_some();
  heap::domain_at(span.start).spans[c].close(c, span, 1);
  free_some();
  EXPECT_EQ(api::usable_size(blocks[0]), kSize);
  EXPECT_STREQ(stats::verify(), nullptr);
  // This reopens the span, while blocks of it wait on the list for closed ones.
  for (void* block : allocate(100, kSize)) blocks.push_back(block);
  EXPECT_FALSE(heap::is_closed(heap::tag_at(span.start)));
  deallocate(blocks);
  drain_all();
  EXPECT_EQ(heap::domain(0).spans[c].span_count(), 0);
}

TEST_F(Cache, NewThreadsShareNoCacheLineOnAWarmHeap) {
  for (const size_t size : {16, 48, 80}) {
    std::vector<void*> warm = allocate(20000, size);
    std::vector<void*> firsts;
    std::map<uintptr_t, int> user_of_line;
    for (int thread = 0; thread < 16; ++thread) {
      on_cpu(0, [&] {
        api::deallocate(std::exchange(warm[thread], nullptr));
        for (void* block : allocate(4, size)) {
          firsts.push_back(block);
          for (const uintptr_t byte : {address_of(block), address_of(block) + size - 1}) {
            EXPECT_EQ(user_of_line.emplace(byte / kLineBytes, thread).first->second, thread);
          }
        }
      });
    }
    deallocate(firsts);
    deallocate(warm);
  }
}

TEST_F(Cache, ALargeBlockThatMovedKeepsItsRoomToGrow) {
  void* block = api::allocate(heap::kMaxSmallBytes);
  block = api::reallocate(block, heap::kMaxSmallBytes + 100);
  const size_t room = api::usable_size(block);
  ASSERT_GT(room, heap::kMaxSmallBytes + 3 * heap::kPageBytes);
  EXPECT_EQ(api::reallocate(block, heap::kMaxSmallBytes + 200), block);
  EXPECT_EQ(api::usable_size(block), room);
  api::deallocate(block);
}

TEST_F(Cache, HoveringAtAFullListStopsMovingBatches) {
  std::vector<void*> blocks = allocate(8 * capacity(), kSize);
  drain_all();
  // Up to the first spill of a list that has reached its full length.
  const auto chained = [] {
    size_t most = 0;
    for_each_chained(
        heap::class_for(kSize),
        [](void* found, uint32_t, Batch batch) {
          *static_cast<size_t*>(found) = std::max(*static_cast<size_t*>(found), batch.count());
        },
        &most);
    return most;
  };
  for (; chained() != capacity(); blocks.pop_back()) api::deallocate(blocks.back());
  const uint64_t before = batches_moved();
  for (int round = 0; round < 10000; ++round) deallocate(allocate(3, kSize));
  EXPECT_GE(batches_moved(), before + 1);
  EXPECT_LE(batches_moved(), before + 12);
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
