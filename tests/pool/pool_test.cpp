// The rings, chains, grace periods and shards of src/pool, on real threads.
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <functional>
#include <numeric>
#include <thread>
#include <utility>
#include <vector>

#include "pool/sharded_pool.hpp"

namespace poolalloc::pool {
namespace {

using Values = std::vector<uint64_t>;
constexpr uint32_t kNoLimit = UINT32_MAX;

// Counts the pieces of memory in use, and lets a test act, or fail, in the middle of a put.
struct Watched : NativePlatform {
  static constexpr uint32_t kLargestRing = 32;

  static void* allocate(size_t bytes) {
    if (before_allocating && !std::exchange(before_allocating, nullptr)()) return nullptr;
    ++pieces;
    return NativePlatform::allocate(bytes);
  }
  static void deallocate(void* memory, size_t bytes) {
    --pieces;
    NativePlatform::deallocate(memory, bytes);
  }

  static inline std::atomic<int> pieces;
  static inline std::function<bool()> before_allocating;  // runs once
};

// Checks that each of the values 1 to `count` comes out exactly once.
class Ledger {
 public:
  explicit Ledger(size_t count) : times_(count + 1) {}
  bool note(uint64_t value) {
    if (value != 0) ++times_.at(value);
    return value != 0;
  }
  size_t wrong() const {
    return std::count_if(times_.begin() + 1, times_.end(), [](auto& times) { return times != 1; });
  }

 private:
  std::vector<std::atomic<int>> times_;
};

// Threads that repeat `step` for as long as this object lives.
class Crowd {
 public:
  Crowd(int count, const std::function<bool()>& step) {
    for (int i = 0; i < count; ++i) {
      threads_.emplace_back([step](const std::stop_token& stop) {
        for (unsigned idle = 0; !stop.stop_requested();) {
          if (!step() && ++idle % 1024 == 0) std::this_thread::yield();
        }
      });
    }
  }

 private:
  std::vector<std::jthread> threads_;
};

TEST(PoolDequeue, KeepsOrderAndCapacityAcrossThe32BitWrap) {
  for (uint32_t before_wrap = 0; before_wrap <= 9; ++before_wrap) {
    std::atomic<uint64_t> slots[8] = {};
    PoolDequeue<uint64_t> ring(slots, 8, 0U - before_wrap);
    for (int round = 0; round < 3; ++round) {
      for (uint64_t value = 1; value <= 8; ++value) ASSERT_TRUE(ring.push_head(value));
      EXPECT_FALSE(ring.push_head(9));
      EXPECT_EQ(ring.size(), 8U);
      for (uint64_t value = 8; value > 4; --value) EXPECT_EQ(ring.pop_head(), value);
      for (uint64_t value = 1; value <= 4; ++value) EXPECT_EQ(ring.pop_tail(), value);
      EXPECT_EQ(ring.pop_head(), 0U);
      EXPECT_EQ(ring.pop_tail(), 0U);
    }
  }
}

TEST(PoolDequeue, IsFullWhileAThiefHasNotClearedItsSlot) {
  std::atomic<uint64_t> slots[2] = {};
  PoolDequeue<uint64_t> ring(slots, 2);
  ASSERT_TRUE(ring.push_head(1) && ring.push_head(2));
  slots[0] = ring.pop_tail();  // as if the thief had stopped just after its win
  EXPECT_FALSE(ring.push_head(3));
  slots[0] = 0;
  EXPECT_TRUE(ring.push_head(3));
}

TEST(PoolDequeue, GivesTheLastValueToExactlyOneSide) {
  constexpr uint64_t kCount = 300'000;
  std::atomic<uint64_t> slots[8] = {};
  PoolDequeue<uint64_t> ring(slots, 8, UINT32_MAX - 100);
  Ledger ledger(kCount);
  {
    const Crowd thieves(2, [&] { return ledger.note(ring.pop_tail()); });
    for (uint64_t value = 1; value <= kCount; ++value) {
      while (!ring.push_head(value)) std::this_thread::yield();
      if (value % 16384 == 0) std::this_thread::yield();  // lets thieves in on a single CPU
      ledger.note(ring.pop_head());
    }
  }
  EXPECT_EQ(ledger.wrong(), 0U);
}

class PoolChainTest : public testing::Test {
 protected:
  using Chain = PoolChain<uint64_t, Watched>;

  void TearDown() override {
    chain.destroy();
    grace.collect();
    EXPECT_EQ(Watched::pieces, 0);
  }
  void push(uint64_t first, uint64_t last) {
    for (uint64_t value = first; value <= last; ++value) {
      ASSERT_TRUE(chain.push_head(value, kNoLimit, grace));
    }
  }

  Chain chain;
  Chain::RingGrace grace;
};

TEST_F(PoolChainTest, DoublesItsRingsUpToTheCap) {
  uint64_t pushed = 0;
  int rings = 0;
  for (const uint64_t capacity : {8, 16, 32, 32}) {
    push(pushed + 1, pushed + 1);
    EXPECT_EQ(Watched::pieces, ++rings);
    push(pushed + 2, pushed + capacity);
    EXPECT_EQ(Watched::pieces, rings);
    pushed += capacity;
  }
  for (uint64_t value = 1; value <= 10; ++value) EXPECT_EQ(chain.pop_tail(grace), value);
  for (uint64_t value = pushed; value > 10; --value) EXPECT_EQ(chain.pop_head(grace), value);
  EXPECT_EQ(chain.pop_head(grace), 0U);
}

TEST_F(PoolChainTest, LimitCountsWhatThievesTook) {
  push(1, 20);
  EXPECT_FALSE(chain.push_head(21, 20, grace));
  EXPECT_EQ(chain.pop_tail(grace), 1U);
  EXPECT_TRUE(chain.push_head(21, 20, grace));
  EXPECT_FALSE(chain.push_head(22, 20, grace));
}

TEST_F(PoolChainTest, LosesNothingWithoutMemoryForARing) {
  push(1, 8);
  Watched::before_allocating = [] { return false; };
  EXPECT_FALSE(chain.push_head(9, kNoLimit, grace));
  push(9, 9);
  for (uint64_t value = 1; value <= 9; ++value) EXPECT_EQ(chain.pop_tail(grace), value);
}

TEST_F(PoolChainTest, FreesARingOnlyAfterEarlierReadersHaveLeft) {
  push(1, 9);
  auto early = std::make_unique<Chain::RingGrace::Reader>(grace);
  for (uint64_t value = 1; value <= 9; ++value) EXPECT_EQ(chain.pop_tail(grace), value);
  grace.collect();
  EXPECT_EQ(Watched::pieces, 2);
  const Chain::RingGrace::Reader late(grace);
  early.reset();
  grace.collect();
  EXPECT_EQ(Watched::pieces, 1);
}

TEST_F(PoolChainTest, GrowsAndUnlinksUnderThieves) {
  constexpr uint64_t kCount = 400'000;
  Ledger ledger(kCount);
  {
    const Crowd thieves(3, [&] {
      grace.collect();
      return ledger.note(chain.pop_tail(grace));
    });
    for (uint64_t value = 0; value < kCount; value += 100) {
      push(value + 1, value + 100);
      for (uint64_t pops = value / 100 % 120; pops != 0; --pops) ledger.note(chain.pop_head(grace));
      if (value % 700 == 0) chain.shrink(grace);
    }
    while (chain.size(grace) != 0) std::this_thread::yield();
  }
  EXPECT_EQ(ledger.wrong(), 0U);
  grace.collect();
  EXPECT_LE(Watched::pieces, 2);
}

class ShardedPoolTest : public testing::Test {
 protected:
  // Shard 5 of a machine with pairs of siblings, caches shared by four, and 200 CPUs.
  static constexpr uint32_t kOwn = 5;
  static constexpr ShardRange kOrder[] = {{4, 6}, {4, 8}, {0, 200}};

  void TearDown() override {
    pool.destroy();
    EXPECT_EQ(Watched::pieces, 0);
  }
  void put(uint32_t shard, const Values& values) {
    for (const uint64_t value : values) ASSERT_TRUE(pool.put(shard, 0, value, kNoLimit));
  }
  Values get_all() {
    Values values;
    while (const uint64_t value = pool.get(kOwn, 0, kOrder)) values.push_back(value);
    return values;
  }
  Values epoch() {
    Values dropped;
    pool.drop_victims(0, [&](uint64_t value) { dropped.push_back(value); });
    pool.rotate(0);
    return dropped;
  }

  ShardedPool<uint64_t, 100, Watched> pool;
};

TEST_F(ShardedPoolTest, LooksAtHeadThenTailsNearestFirstThenVictims) {
  put(0, {12});
  put(4, {10, 11});
  put(kOwn, {9, 8});
  epoch();
  put(1, {7});
  put(130, {6});
  put(7, {5});
  put(4, {3, 4});
  put(kOwn, {2, 1});
  put(200, {99});  // outside the steal order
  EXPECT_EQ(get_all(), (Values{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}));
  const Counters counters = pool.counters();
  EXPECT_EQ((Values{counters.head, counters.stolen, counters.victim}), (Values{2, 5, 5}));
}

TEST_F(ShardedPoolTest, ValuesSurviveExactlyOneEpochAsVictims) {
  put(kOwn, {1, 2});
  EXPECT_EQ(epoch(), Values{});
  EXPECT_EQ(pool.get(kOwn, 0, kOrder), 2U);
  put(kOwn, {2});  // in use again, so it starts afresh
  EXPECT_EQ(epoch(), Values{1});
  EXPECT_EQ(epoch(), Values{2});
  EXPECT_FALSE(pool.may_hold(0));
  pool.collect_rings();
  EXPECT_EQ(Watched::pieces, 1);  // the shard
}

TEST_F(ShardedPoolTest, LanesAreSeparate) {
  ASSERT_TRUE(pool.put(kOwn, 1, 7, 1));
  EXPECT_FALSE(pool.put(kOwn, 1, 8, 1));
  EXPECT_FALSE(pool.may_hold(0));
  EXPECT_EQ(epoch(), Values{});
  EXPECT_EQ(pool.drop_victims(1, [](uint64_t) {}), 0U);
  EXPECT_EQ(pool.get(kOwn, 1, kOrder), 7U);
}

TEST_F(ShardedPoolTest, DrainTakesVictimsFirstAndForEachTakesNothing) {
  put(9, {1, 2});
  epoch();
  put(3, {3, 4});
  uint64_t sum = 0;
  pool.for_each(0, [&](uint64_t value) { sum += value; });
  EXPECT_EQ(sum, 10U);
  Values drained;
  EXPECT_EQ(pool.drain(
                0, [&](uint64_t value) { drained.push_back(value); }, 3),
            3U);
  EXPECT_EQ(drained, (Values{1, 2, 3}));
  EXPECT_EQ(get_all(), Values{4});
}

TEST_F(ShardedPoolTest, DrainEndsThoughTheSinkPutsEverythingBack) {
  put(kOwn, {1, 2, 3});
  EXPECT_LE(pool.drain(0, [&](uint64_t value) { put(kOwn, {value}); }), 4U);
  EXPECT_EQ(get_all().size(), 3U);
}

TEST_F(ShardedPoolTest, NobodyWaitsForATakenPin) {
  put(kOwn, {1, 2, 3, 4, 5, 6, 7, 8});
  Watched::before_allocating = [&] {  // the ring is full, and its owner holds the pin
    EXPECT_FALSE(pool.put(kOwn, 0, 20, kNoLimit));
    put(kOwn - 1, {10});
    put(kOwn, {11});
    EXPECT_EQ(pool.get(kOwn, 0, kOrder), 1U);
    pool.collect_rings();
    return true;
  };
  put(kOwn, {9});
  EXPECT_EQ(get_all(), (Values{9, 8, 7, 6, 5, 4, 3, 2, 10, 11}));
}

TEST_F(ShardedPoolTest, ChildOfAForkForgetsPinsAndReaders) {
  put(kOwn, {1, 2, 3, 4, 5, 6, 7, 8});
  const auto child = [&] {
    pool.reset_after_fork();
    const bool usable = pool.put(kOwn, 0, 9, kNoLimit) && get_all().size() == 9;
    pool.collect_rings();
    _exit(usable && Watched::pieces == 1 ? 0 : 1);
  };
  // The child never returns to the put and the visit, just as if other threads had made them.
  int status = -1;
  Watched::before_allocating = [&] {
    pool.for_each(0, [&](uint64_t value) {
      if (value != 1) return;
      const pid_t pid = fork();
      if (pid == 0) child();
      waitpid(pid, &status, 0);
    });
    return true;
  };
  put(kOwn, {9});
  EXPECT_EQ(status, 0);
}

TEST_F(ShardedPoolTest, RetiredRingsDoNotPileUpWithoutEpochs) {
  Values values(100);
  std::iota(values.begin(), values.end(), 1);
  for (int round = 0; round < 100; ++round) {
    put(0, values);
    ASSERT_EQ(get_all(), values);
  }
  EXPECT_EQ(Watched::pieces, 2);  // the shard and its head ring
}

TEST_F(ShardedPoolTest, NothingIsLostOrDuplicatedUnderEpochs) {
  constexpr uint64_t kCount = 400'000;
  Ledger ledger(kCount);
  const auto note = [&](uint64_t value) { ledger.note(value); };
  std::atomic<uint64_t> next{1};
  {
    const Crowd reclaimer(1, [&] {
      pool.drop_victims(0, note);
      pool.rotate(0);
      pool.collect_rings();
      return false;
    });
    const Crowd users(6, [&] {
      const uint64_t value = next++;
      if (value > kCount) return false;
      const auto shard = static_cast<uint32_t>(4 + value / 64 % 3);
      if (!pool.put(shard, 0, value, 100)) note(value);
      if (value / 256 % 2 == 0) note(pool.get(shard, 0, kOrder));
      return true;
    });
    while (next <= kCount) usleep(1000);
  }
  pool.drain(0, note);
  EXPECT_EQ(ledger.wrong(), 0U);
}

TEST_F(ShardedPoolTest, ProbesPerMissStayFlatFrom8To512Shards) {
  for (const uint16_t shards : {8, 64, 512}) {
    const ShardRange order[] = {{0, 2}, {0, 8}, {0, shards}};
    for (uint32_t shard = 0; shard < shards; ++shard) put(shard, {1});
    pool.drain(0, [](uint64_t) {});
    const uint64_t before = pool.counters().probes;
    for (int round = 0; round < 1000; ++round) {
      put(shards - 1, {1});
      ASSERT_EQ(pool.get(0, 0, order), 1U);
      for (int miss = 0; miss < 10; ++miss) ASSERT_EQ(pool.get(0, 0, order), 0U);
    }
    // One for the steal, and one for the first miss, which clears the nonempty bit.
    EXPECT_EQ(pool.counters().probes - before, 2000U) << shards << " shards";
  }
}

TEST(ShardedPool, UntouchedShardsCostNoResidentMemory) {
  using Pool = ShardedPool<uint64_t, 100, Watched>;
  static_assert(std::is_trivially_destructible_v<Pool>);
  const size_t bytes = align_up(sizeof(Pool), os::page_size());
  const uintptr_t start = os::map(bytes);
  os::advise_huge(start, bytes, false);
  Pool& pool = *pointer_to<Pool>(start);
  const ShardRange order[] = {{0, 512}};
  ASSERT_TRUE(pool.put(3, 99, 1, kNoLimit));
  for (uint32_t lane = 0; lane < 100; ++lane) {
    EXPECT_EQ(pool.get(0, lane, order), lane == 99 ? 1U : 0U);
    pool.drop_victims(lane, [](uint64_t) {});
    pool.rotate(lane);
  }
  pool.collect_rings();
  EXPECT_EQ(Watched::pieces, 1);
  std::vector<unsigned char> resident(bytes / static_cast<size_t>(getpagesize()));
  ASSERT_EQ(mincore(pointer_to(start), bytes, resident.data()), 0);
  EXPECT_EQ(std::count_if(resident.begin(), resident.end(), [](int page) { return page & 1; }), 1);
  pool.destroy();
  os::unmap(start, bytes);
}

}  // namespace
}  // namespace poolalloc::pool
