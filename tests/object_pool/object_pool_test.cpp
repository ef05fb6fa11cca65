// Pool<T>, the memory resource and the standard allocator.
#include <gtest/gtest.h>
#include <sched.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <poolalloc/memory_resource.hpp>
#include <poolalloc/pool.hpp>
#include <thread>
#include <vector>

#include "api/startup.hpp"
#include "base/options.hpp"
#include "reclaim/background.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/object_pools.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc {
namespace {

struct Item {
  explicit Item(std::function<void()> last_words = {}) : on_destruction(std::move(last_words)) {
    ++alive;
  }
  ~Item() {
    if (on_destruction) on_destruction();
    EXPECT_FALSE(in_use);
    --alive;
  }

  static inline std::atomic<int> alive;
  std::function<void()> on_destruction;
  std::atomic<bool> in_use{false};
};

using ItemPool = Pool<Item>;
static_assert(!std::is_copy_constructible_v<ItemPool> && !std::is_copy_assignable_v<ItemPool>);

std::unique_ptr<Item> make_item() { return std::make_unique<Item>(); }

void fill(ItemPool& pool, int count) {
  for (int i = 0; i < count; ++i) pool.put(make_item());
}

std::vector<std::unique_ptr<Item>> get_all(ItemPool& pool) {
  std::vector<std::unique_ptr<Item>> items;
  while (auto item = pool.get()) items.push_back(std::move(item));
  return items;
}

bool eventually(const std::function<bool()>& holds) {
  for (int waits = 0; waits < 30'000 && !holds(); ++waits) usleep(1000);
  return holds();
}

void run_on(int cpu) {
  cpu_set_t only;
  CPU_ZERO(&only);
  CPU_SET(cpu, &only);
  ASSERT_EQ(sched_setaffinity(0, sizeof only, &only), 0);
}

// One CPU, no reclaimer thread and a clock that stands still: epochs pass when a test says so.
class StillPool : public testing::Test {
 protected:
  void SetUp() override {
    api::ensure_started();
    options.thread = false;
    reclaim::set_clock([] { return time; });
    sched_getaffinity(0, sizeof allowed, &allowed);
    run_on(sched_getcpu());
  }
  void TearDown() override {
    sched_setaffinity(0, sizeof allowed, &allowed);
    EXPECT_EQ(Item::alive, 0);
  }
  static bool epoch() { return reclaim::age_object_pools(); }

  static inline os::Nanoseconds time = 1;
  cpu_set_t allowed{};
};

TEST_F(StillPool, GivesNullOrTheFactorysObjectWhenEmpty) {
  ItemPool plain;
  plain.put(nullptr);
  EXPECT_EQ(plain.get(), nullptr);
  EXPECT_EQ(plain.borrow(), nullptr);
  EXPECT_NE(ItemPool(make_item).get(), nullptr);
  ItemPool failing([]() -> std::unique_ptr<Item> { throw 7; });
  EXPECT_THROW((void)failing.get(), int);
}

TEST_F(StillPool, HandlePutsItsObjectBack) {
  ItemPool pool(make_item);
  const Item* const first = pool.borrow().get();
  EXPECT_EQ(Item::alive, 1);
  ItemPool::Handle handle = pool.borrow();
  EXPECT_EQ(handle.get(), first);
  handle = pool.borrow();
  EXPECT_EQ(pool.get().get(), first);
}

TEST_F(StillPool, KeepsAnyNumberAndDestroysThemWithThePool) {
  ItemPool pool;
  fill(pool, 10'000);
  EXPECT_EQ(get_all(pool).size(), 10'000U);
  fill(pool, 100);
  epoch();
  fill(pool, 100);
  EXPECT_EQ(Item::alive, 200);
}

TEST_F(StillPool, DestroysObjectsAfterTwoIdleEpochs) {
  ItemPool pool;
  fill(pool, 100);
  EXPECT_TRUE(epoch());
  EXPECT_EQ(Item::alive, 100);
  for (auto& item : get_all(pool)) pool.put(std::move(item));
  EXPECT_TRUE(epoch());
  EXPECT_EQ(Item::alive, 100);
  EXPECT_FALSE(epoch());
  EXPECT_EQ(Item::alive, 0);
}

TEST_F(StillPool, ABusyObjectDoesNotKeepIdleOnesAlive) {
  ItemPool pool;
  fill(pool, 100);
  epoch();
  for (int i = 0; i < 3; ++i) {
    EXPECT_NE(pool.borrow(), nullptr);
    epoch();
    EXPECT_EQ(Item::alive, 1);
  }
}

TEST_F(StillPool, AnotherCpuStealsBatchesAndAfterAnEpochTheRest) {
  const int first = sched_getcpu();
  int second = 0;
  while (second < CPU_SETSIZE && (second == first || !CPU_ISSET(second, &allowed))) ++second;
  if (second == CPU_SETSIZE) GTEST_SKIP() << "needs two CPUs";
  ItemPool pool;
  std::thread([&] { fill(pool, 100); }).join();
  run_on(second);
  const size_t stolen = get_all(pool).size();
  EXPECT_GE(stolen, 70U);
  epoch();
  EXPECT_EQ(stolen + get_all(pool).size(), 100U);
}

TEST_F(StillPool, WithoutTheThreadAPoolAgesInItsOwnCallsOnly) {
  ItemPool idle;
  ItemPool busy;
  fill(idle, 1);
  bool destroyed = false;
  busy.put(std::make_unique<Item>([&] { destroyed = true; }));
  for (int i = 0; i < 2; ++i) {
    time += options.epoch_ms * os::kMillisecond;
    for (int call = 0; call < 1000; ++call) poolalloc_free(poolalloc_malloc(1 << 20));
    EXPECT_FALSE(destroyed);
    fill(busy, 31);
  }
  EXPECT_TRUE(destroyed);
  EXPECT_NE(idle.get(), nullptr);
}

TEST_F(StillPool, ReleaseEmptiesPools) {
  ItemPool pool;
  fill(pool, 100);
  poolalloc_release();
  EXPECT_EQ(Item::alive, 0);
}

TEST_F(StillPool, DestructorsMayUsePoolsAndTheAllocator) {
  ItemPool pool;
  const auto meddle = [&] {
    ItemPool other;
    fill(other, 40);
    poolalloc_release();
    fill(pool, 40);
  };
  pool.put(std::make_unique<Item>(meddle));
  epoch();
  epoch();
  EXPECT_EQ(Item::alive, 40);
  pool.put(std::make_unique<Item>(meddle));  // runs when the pool goes
}

TEST_F(StillPool, APooledObjectMayOwnItsPool) {
  auto* const pool = new ItemPool;
  pool->put(std::make_unique<Item>([pool] { delete pool; }));
  fill(*pool, 50);
  epoch();
  fill(*pool, 50);
  EXPECT_FALSE(epoch());
}

// The reclaimer's thread, with an epoch every millisecond.
class LivePool : public testing::Test {
 protected:
  void SetUp() override {
    api::ensure_started();
    options.thread = true;
    options.epoch_ms = 1;
    reclaim::set_clock(nullptr);
    thread::set_up();
  }
  void TearDown() override { EXPECT_EQ(Item::alive, 0); }
};

TEST_F(LivePool, TheReclaimerDestroysIdleObjectsAndWakesForMore) {
  ItemPool pool;
  for (int round = 0; round < 2; ++round) {
    pool.put(std::make_unique<Item>([main = gettid()] { EXPECT_NE(gettid(), main); }));
    EXPECT_TRUE(eventually([] { return Item::alive == 0; }));
    EXPECT_TRUE(eventually([] { return reclaim::thread_dozing != 0; }));
    usleep(10'000);
  }
}

TEST_F(LivePool, DestructionWaitsForTheReclaimer) {
  std::atomic<bool> begun{false};
  ItemPool pool;
  pool.put(std::make_unique<Item>([&] {
    begun = true;
    usleep(50'000);
  }));
  EXPECT_TRUE(eventually([&] { return begun.load(); }));
}

TEST_F(LivePool, NoObjectHasTwoUsersWhilePoolsComeAndGo) {
  ItemPool shared(make_item);
  const uint64_t enough = reclaim::epochs() + 150;
  const auto work = [&] {
    std::vector<ItemPool::Handle> held;
    for (size_t round = 0; reclaim::epochs() < enough; ++round) {
      for (size_t i = 0; i <= round % 50; ++i) {
        ASSERT_FALSE(held.emplace_back(shared.borrow())->in_use.exchange(true));
      }
      for (auto& item : held) item->in_use = false;
      held.clear();
      if (round % 64 != 0) continue;
      ItemPool brief;
      fill(brief, 40);
      usleep(round % 2000);
    }
  };
  std::vector<std::jthread> threads;
  for (int i = 0; i < 8; ++i) threads.emplace_back(work);
}

TEST_F(LivePool, AForkedChildUsesAgesAndDestroysItsPools) {
#ifdef __SANITIZE_THREAD__
  GTEST_SKIP() << "ThreadSanitizer allows no thread in the child of a threaded process";
#elif defined(UNDER_QEMU_USER)
  GTEST_SKIP() << "qemu-user 7.2 allows no thread in the child of a threaded process";
#endif
  // The reclaimer is in the middle of a visit when the process forks.
  auto pool = std::make_unique<ItemPool>();
  std::atomic<bool> begun{false};
  std::atomic<bool> forked{false};
  pool->put(std::make_unique<Item>([&] {
    begun = true;
    eventually([&] { return forked.load(); });
  }));
  ASSERT_TRUE(eventually([&] { return begun.load(); }));
  fill(*pool, 100);
  const pid_t child = fork();
  if (child == 0) {
    alarm(60);
    fill(*pool, 100);
    usleep(2000);
    fill(*pool, 100);
    const bool aged = eventually([] { return Item::alive == 1; });
    pool.reset();
    _exit(aged ? 0 : 1);
  }
  forked = true;
  int status = -1;
  waitpid(child, &status, 0);
  EXPECT_EQ(status, 0);
}

struct alignas(512) Wide {
  char byte;
};

TEST(MemoryResource, ServesAlignedBlocksOfOurs) {
  std::pmr::memory_resource* const resource = memory_resource();
  EXPECT_TRUE(*resource == *memory_resource() && *resource != *std::pmr::new_delete_resource());
  for (size_t alignment = 1; alignment <= size_t{1} << 20; alignment *= 4) {
    for (const size_t bytes : {0, 100}) {
      void* const block = resource->allocate(bytes, alignment);
      EXPECT_EQ(reinterpret_cast<uintptr_t>(block) % alignment, 0U);
      EXPECT_GE(poolalloc_usable_size(block), bytes);
      resource->deallocate(block, bytes, alignment);
    }
  }
  const std::vector<Wide, Allocator<Wide>> wide(3);
  EXPECT_EQ(reinterpret_cast<uintptr_t>(wide.data()) % alignof(Wide), 0U);
  EXPECT_GE(poolalloc_usable_size(wide.data()), 3 * sizeof(Wide));
  EXPECT_TRUE(Allocator<int>() == wide.get_allocator());
}

TEST(MemoryResource, FailsAsOperatorNewDoes) {
  EXPECT_THROW((void)Allocator<Wide>().allocate(SIZE_MAX / 2), std::bad_array_new_length);
  static int calls = 0;
  std::set_new_handler([] {
    if (++calls == 2) std::set_new_handler(nullptr);
  });
  EXPECT_THROW((void)memory_resource()->allocate(SIZE_MAX / 4), std::bad_alloc);
  EXPECT_EQ(calls, 2);
}

}  // namespace
}  // namespace poolalloc
