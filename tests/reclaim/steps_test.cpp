// No call does work in proportion to the heap. Locks and system calls stand in for a clock: the
// reclaimer does nothing to a span, a run or a chunk without one.
#include <random>

#include "base/system_call.hpp"
#include "heap/usage.hpp"
#include "reclaim/reclaimer.hpp"
#include "support/blocks.hpp"
#include "support/pages.hpp"

extern "C" decltype(poolalloc_system_call) __real_poolalloc_system_call;

namespace poolalloc::reclaim {
namespace {

using heap::usage;

struct Effort {
  size_t locks;
  size_t calls;
  size_t returned_bytes;
};
Effort effort{};

class Steps : public test::WholeAllocator, public testing::WithParamInterface<size_t> {
 protected:
  static constexpr size_t kSize = 512;

  void SetUp() override {
    SKIP_UNLESS_PURGING_WORKS();
    set_memory_limit(0);
    blocks_ = allocate(GetParam() / kSize, kSize);
    std::shuffle(blocks_.begin(), blocks_.end(), std::mt19937(1));
    Lock::observer = [](bool locked) { effort.locks += locked ? 1 : 0; };
  }

  void TearDown() override {
    Lock::observer = nullptr;
    EXPECT_LE(worst_.locks, policy::kStepWork / policy::kMissWork);
    EXPECT_LE(worst_.calls, policy::kStepWork / policy::kReadWork);
    EXPECT_LE(worst_.returned_bytes,
              (policy::kStepWork / policy::kHugeWork + 2) * heap::kChunkBytes);
    deallocate(blocks_);
    WholeAllocator::TearDown();
  }

  template <typename Call>
  void count(Call call) {
    effort = {};
    const size_t returned = usage.returned();
    call();
    worst_ = {std::max(worst_.locks, effort.locks), std::max(worst_.calls, effort.calls),
              std::max(worst_.returned_bytes, usage.returned() - returned)};
  }

  void free_down_to(size_t blocks) {
    for (; blocks_.size() > blocks; blocks_.pop_back()) {
      count([&] { api::deallocate(blocks_.back()); });
    }
  }

  void grow(size_t bytes, size_t size) {
    for (size_t grown = 0; grown < bytes; grown += size) {
      count([&] { blocks_.push_back(api::allocate(size)); });
    }
  }

  std::vector<void*> blocks_;
  Effort worst_{};
};

TEST_P(Steps, AnotherSizeGrowsWhereHalfWasFreed) {
  free_down_to(blocks_.size() / 2);
  grow(GetParam() / 4, 1000);
}

TEST_P(Steps, MemoryGoesBackAsItIsFreedWithNeitherThreadNorTime) {
  std::ranges::sort(blocks_);
  free_down_to(0);
  EXPECT_LE(usage.resident(), policy::kQuietHeapBytes + policy::kLeastBudgetBytes +
                                  GetParam() / policy::kBudgetShare);
}

TEST_P(Steps, CallersRunTheEpochsToTheirEnd) {
  free_down_to(blocks_.size() / 200);
  for (const uint64_t end = epochs() + 6; epochs() < end;) {
    advance_epochs(1);
    const size_t kept = blocks_.size();
    grow(256 * kKiB, 2048);
    free_down_to(kept);
  }
  if (os::page_size() == heap::kPageBytes) {
    EXPECT_LE(usage.resident(), GetParam() / 8);
  }
}

TEST_P(Steps, TheLiveBlocksAreNearTheLimit) {
  set_memory_limit(GetParam() * 100 / 88);
  free_down_to(blocks_.size() * 3 / 4);
  grow(GetParam() / 4, 3000);
}

TEST_P(Steps, PagesThatAreLockedCostNoMore) {
  std::ranges::sort(blocks_);
  for (size_t i = 0; i < blocks_.size(); i += heap::kChunkBytes / kSize) {
    const uintptr_t chunk = align_down(address_of(blocks_[i]), heap::kChunkBytes);
    if (mlock(pointer_to(chunk), heap::kChunkBytes) != 0) {
      GTEST_SKIP() << "so much memory may not be locked";
    }
  }
  set_memory_limit(GetParam() / 2);
  for (void*& block : blocks_) {
    if (address_of(block) / heap::kTileBytes % 2 == 0) {
      count([&] { api::deallocate(std::exchange(block, nullptr)); });
    }
  }
  munlockall();
}

TEST_P(Steps, ARequestThatCanNeverBeMetReleasesNothing) {
  free_down_to(blocks_.size() - 1000);
  const size_t cached = census().cached_block_bytes;
  ASSERT_NE(cached, 0);
  count([] { EXPECT_EQ(api::allocate(size_t{1} << 47), nullptr); });
  EXPECT_EQ(census().cached_block_bytes, cached);
}

INSTANTIATE_TEST_SUITE_P(Heaps, Steps, testing::Values(96 * kMiB, 384 * kMiB),
                         [](const auto& heap) {
                           return std::to_string(heap.param / kMiB) + "MiB";
                         });

}  // namespace

extern "C" long __wrap_poolalloc_system_call(long number, long a, long b, long c, long d, long e,
                                             long f) {
  ++effort.calls;
  return __real_poolalloc_system_call(number, a, b, c, d, e, f);
}

}  // namespace poolalloc::reclaim
