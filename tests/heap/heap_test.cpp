#include <gtest/gtest.h>

#include <map>
#include <random>
#include <thread>
#include <utility>

#include "heap/arenas.hpp"
#include "heap/block.hpp"
#include "heap/block_return.hpp"
#include "heap/direct.hpp"
#include "heap/large.hpp"
#include "heap/usage.hpp"
#include "support/pages.hpp"

namespace poolalloc::heap {
namespace {

using test::all_bytes_are;
using test::resident_bytes;

TEST(SizeClass, EverySizeGetsTheSmallestClassThatHoldsIt) {
  for (size_t size = 0; size <= kMaxSmallBytes; ++size) {
    const SizeClass c = class_for(size);
    ASSERT_TRUE(c >= kFirstClass && c < kClassEnd) << size;
    const size_t bytes = kClasses[c].bytes;
    ASSERT_GE(bytes, size);
    ASSERT_EQ(bytes % kMinAlignment, 0);
    ASSERT_TRUE(c == kFirstClass || kClasses[c - 1].bytes < size) << size;
    ASSERT_TRUE(size <= 128 || bytes - size <= size / 8) << size;
  }
}

TEST(SizeClass, TheTableAgreesWithTheFormula) {
  ClassTable table{};
  table.fill();
  for (size_t size = 0; size <= kMaxTableBytes; ++size) {
    ASSERT_EQ(table.look_up(size), class_for(size)) << size;
  }
}

TEST(SizeClass, KeepsTheAlignmentOfTheSize) {
  for (size_t alignment = kMinAlignment; alignment <= kPageBytes; alignment *= 2) {
    for (size_t size = alignment; size <= kMaxSmallBytes; size += alignment) {
      ASSERT_EQ(kClasses[class_for(size)].bytes % alignment, 0) << size;
    }
  }
}

TEST(SizeClass, FindsBlocksWithoutDividing) {
  for (SizeClass c = kFirstClass; c < kClassEnd; ++c) {
    const ClassInfo& info = kClasses[c];
    ASSERT_LE(info.span_blocks, kMaxSpanBlocks);
    for (size_t i = 0; i < info.span_blocks; ++i) {
      ASSERT_EQ(info.index_of(i * info.bytes), i);
      ASSERT_EQ(info.index_of((i + 1) * info.bytes - 1), i);
    }
  }
}

// Each test has an arena of its own.
class Heap : public testing::Test {
 protected:
  Heap() { add_arena(os::kNoNode); }
  void TearDown() override { EXPECT_STREQ(pages().verify(), nullptr); }

  static uint32_t index() { return arena_count() - 1; }
  static PageHeap& pages() { return arena(index()).pages; }

  static Span& touched(size_t count, int value = 1) {
    Span& span = *pages().allocate({count});
    std::memset(pointer_to(span.start), value, span.bytes());
    return span;
  }

  static std::vector<uintptr_t> take(SizeClass c, size_t count, uint32_t shard = 0) {
    std::vector<uintptr_t> blocks;
    while (blocks.size() < count) {
      BlockGroup groups[4];
      const size_t filled = arena(index()).take_blocks(make_tag(index(), c), shard,
                                                       count - blocks.size(), Growth::kAny, groups);
      for (const BlockGroup group : std::span(groups, filled)) {
        for (uint64_t mask = group.mask; mask != 0; mask &= mask - 1) {
          blocks.push_back(group.base + std::countr_zero(mask) * kClasses[c].bytes);
        }
      }
    }
    return blocks;
  }

  static void give(SizeClass c, std::span<const uintptr_t> blocks) {
    size_t given = 0;
    return_blocks(make_tag(index(), c),
                  [&] { return given < blocks.size() ? blocks[given++] : 0; });
  }
};

TEST_F(Heap, FreeRunsCoalesceInAnyOrder) {
  Span* spans[] = {&touched(4), &touched(6), &touched(2), &touched(8)};
  const uintptr_t start = spans[0]->start;
  for (const int i : {0, 2, 3, 1}) pages().release(*spans[i]);
  EXPECT_EQ(pages().free_run_count(), 1);
  EXPECT_EQ(pages().allocate({20})->start, start);
}

TEST_F(Heap, ReusesResidentPagesFirst) {
  SKIP_UNLESS_PURGING_WORKS();
  Span& cold = touched(4);
  touched(2);
  Span& warm = touched(8);
  touched(2);
  const uintptr_t warm_start = warm.start;
  pages().release(cold);
  pages().purge(SIZE_MAX, false);
  pages().release(warm);
  EXPECT_EQ(pages().allocate({4})->start, warm_start);
}

TEST_F(Heap, RefusesGrowthThatWasNotAllowed) {
  pages().release(touched(4));
  EXPECT_EQ(pages().allocate({.pages = 4 * kChunkPages, .growth = Growth::kAllowance}), nullptr);
  EXPECT_EQ(pages().allocate({.pages = 2 * kChunkPages, .growth = Growth::kNone}), nullptr);
  EXPECT_NE(pages().allocate({.pages = 4, .growth = Growth::kNone}), nullptr);
}

TEST_F(Heap, ReturnsPagesAtTheThirdEpochAndSparesTheirNeighbours) {
  SKIP_UNLESS_PURGING_WORKS();
  const Span& before = touched(2, 7);
  Span& freed = touched(16);
  const Span& after = touched(2, 9);
  const uintptr_t start = freed.start;
  pages().release(freed);
  EXPECT_TRUE(pages().age());
  EXPECT_TRUE(pages().age());
  EXPECT_EQ(resident_bytes(start, 16 * kPageBytes), 16 * kPageBytes);
  EXPECT_FALSE(pages().age());
  EXPECT_EQ(resident_bytes(start, 16 * kPageBytes), 0);
  EXPECT_TRUE(all_bytes_are(pointer_to(before.start), before.bytes(), 7));
  EXPECT_TRUE(all_bytes_are(pointer_to(after.start), after.bytes(), 9));
}

TEST_F(Heap, KeepsPagesThatAreReusedEveryEpoch) {
  uintptr_t start = 0;
  for (int epoch = 0; epoch < 8; ++epoch) {
    Span& span = *pages().allocate({kChunkPages});
    if (epoch == 0) std::memset(pointer_to(start = span.start), 1, span.bytes());
    pages().release(span);
    pages().age();
  }
  EXPECT_TRUE(all_bytes_are(pointer_to(start), kChunkBytes, 1));
}

TEST_F(Heap, NoPurgeHitsPagesThatWereJustHandedOut) {
  std::atomic<bool> done{false};
  std::thread purger([&] {
    while (!done) pages().purge(SIZE_MAX, false);
  });
  int erased = 0;
  for (int round = 0; round < 20000; ++round) {
    Span& span = *pages().allocate({2});
    auto* mark = pointer_to<volatile int>(span.start);
    *mark = 1;
    for (int look = 0; look < 300; ++look) erased += *mark == 0 ? 1 : 0;
    pages().release(span);
  }
  done = true;
  purger.join();
  EXPECT_EQ(erased, 0);
}

TEST_F(Heap, UnmapsFreeChunksAndGrowsAgain) {
  const Span& kept = touched(2, 5);
  pages().release(touched(5 * kChunkPages));
  const size_t mapped = usage.mapped();
  pages().unmap_free_chunks();
  EXPECT_LE(usage.mapped(), mapped - 4 * kChunkBytes);
  touched(3 * kChunkPages);
  EXPECT_TRUE(all_bytes_are(pointer_to(kept.start), kept.bytes(), 5));
}

TEST_F(Heap, BlocksLeaveInAddressOrderHoweverTheyCameBack) {
  const SizeClass c = class_for(48);
  const std::vector<uintptr_t> blocks = take(c, kClasses[c].span_blocks);
  std::vector<uintptr_t> shuffled(blocks.begin() + 1, blocks.end());
  std::shuffle(shuffled.begin(), shuffled.end(), std::mt19937(1));
  give(c, shuffled);
  EXPECT_EQ(take(c, shuffled.size()), std::vector(blocks.begin() + 1, blocks.end()));
}

TEST_F(Heap, EmptySpansOfEveryClassGoBackToThePageHeap) {
  for (SizeClass c = kFirstClass; c < kClassEnd; ++c) {
    const std::vector<uintptr_t> blocks = take(c, 2 * kClasses[c].span_blocks + 1);
    for (const uintptr_t block : blocks) {
      ASSERT_EQ(find_block(pointer_to(block + kClasses[c].bytes - 1)).start, block);
    }
    give(c, blocks);
    ASSERT_EQ(pages().used_bytes(), 0) << c;
    ASSERT_EQ(tag_at(blocks[0]), 0);
  }
}

TEST_F(Heap, SweepReturnsThePagesAroundASurvivor) {
  SKIP_UNLESS_PURGING_WORKS();
  const SizeClass c = class_for(1500);
  if (os::page_size() > 4 * kKiB) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  const size_t bytes = kClasses[c].bytes;
  std::vector<uintptr_t> blocks = take(c, kClasses[c].span_blocks);
  for (const uintptr_t block : blocks) std::memset(pointer_to(block), 3, bytes);
  const uintptr_t start = blocks[0];
  const uintptr_t survivor = blocks[5];  // straddles two kernel pages
  std::erase(blocks, survivor);
  give(c, blocks);

  Arena& home = arena(index());
  EXPECT_TRUE(home.sweep(index(), current_epoch.get() - 1));
  EXPECT_EQ(home.totals(c).purged_bytes, 0);
  EXPECT_FALSE(home.sweep(index(), current_epoch.get()));
  EXPECT_EQ(resident_bytes(start, kClasses[c].span_pages * kPageBytes), 8 * kKiB);
  EXPECT_TRUE(all_bytes_are(pointer_to(survivor), bytes, 3));
  EXPECT_STREQ(home.verify_spans(make_tag(index(), c)), nullptr);
  EXPECT_EQ(take(c, blocks.size()), blocks);
  EXPECT_EQ(home.totals(c).purged_bytes, 0);
}

TEST_F(Heap, BlocksOfAMixedBatchReturnToTheirOwnStripes) {
  const SizeClass c = class_for(48);
  const std::vector<uintptr_t> first = take(c, 100, 0);
  const std::vector<uintptr_t> second = take(c, 100, 1);
  EXPECT_NE(first[0] / kPageBytes, second[0] / kPageBytes);
  std::vector<uintptr_t> mixed;
  for (size_t i = 1; i < first.size(); ++i) mixed.insert(mixed.end(), {first[i], second[i]});
  give(c, mixed);
  EXPECT_STREQ(arena(index()).verify_spans(make_tag(index(), c)), nullptr);
  EXPECT_EQ(take(c, 99, 1), std::vector(second.begin() + 1, second.end()));
  EXPECT_EQ(take(c, 99, 0), std::vector(first.begin() + 1, first.end()));
}

TEST_F(Heap, StripesThatGrowByTurnsKeepTheirSpansTogether) {
  const SizeClass c = class_for(256);
  std::map<uintptr_t, uint32_t> stripe_by_span;
  for (uint32_t turn = 0; turn < 128; ++turn) {
    stripe_by_span[take(c, kClasses[c].span_blocks, turn % 2).front()] = turn % 2;
  }
  int borders = 0;
  uint32_t previous = 0;
  for (const auto& [start, stripe] : stripe_by_span) {
    if (std::exchange(previous, stripe) != stripe) ++borders;
  }
  EXPECT_LT(borders, 32);
}

TEST_F(Heap, AMultipleFillsAResidentGapRatherThanGrowTheHeap) {
  Span& gap = touched(3);
  const uintptr_t start = gap.start;
  touched(kChunkPages - 3);
  pages().release(gap);
  const Span* span = pages().allocate({.pages = 1, .multiple = 8});
  EXPECT_EQ(span->start, start);
  EXPECT_EQ(span->pages, 3);
}

TEST_F(Heap, AStripeBorrowsWhereItWouldGrowAHeapFullOfGaps) {
  const SizeClass c = class_for(kKiB);
  std::vector<uintptr_t> blocks = take(c, 32 * kMiB / kKiB, 0);
  std::erase_if(blocks, [](uintptr_t block) { return block % kPageBytes == 0; });
  give(c, blocks);
  take(c, 1, 1);
  arena(index()).review_borrowing();
  const size_t before = usage.resident();
  take(c, blocks.size(), 1);
  EXPECT_EQ(usage.resident(), before);
}

TEST_F(Heap, AStripeGetsItsOwnRunBackAndClearedIfAsked) {
  void* own = allocate_large(index(), {kMiB / 2}, Growth::kAny, 1);
  std::memset(own, 1, kMiB / 2);
  free_large(own);
  EXPECT_DEATH(free_large(own), "double free");
  EXPECT_NE(allocate_large(index(), {kMiB / 2}, Growth::kAny, 0), own);
  EXPECT_EQ(allocate_large(index(), {kMiB / 2}, Growth::kAny, 1), own);
  free_large(own);
  void* zeroed = allocate_large(index(), {.bytes = kMiB / 2, .zeroed = true}, Growth::kAny, 1);
  EXPECT_TRUE(all_bytes_are(zeroed, kMiB / 2, 0));
}

TEST_F(Heap, CachedRunsAreBoundedAndDoNotMakeTheirStripeGrow) {
  std::vector<void*> blocks(32);
  for (void*& block : blocks) block = allocate_large(index(), {kMiB / 2}, Growth::kAny, 1);
  for (void* block : blocks) free_large(block);
  EXPECT_EQ(arena(index()).cached_run_bytes(), 4 * kMiB);
  const size_t before = usage.resident();
  for (int i = 0; i < 14; ++i) allocate_large(index(), {kMiB}, Growth::kAny, 1);
  EXPECT_EQ(usage.resident(), before);
}

TEST_F(Heap, NoCachedRunIsHandedOutTwice) {
  std::atomic<int> working{3};
  std::atomic<int> damaged{0};
  std::vector<std::thread> threads;
  for (int id = 0; id < 3; ++id) {
    threads.emplace_back([&, id] {
      for (int round = 0; round < 50000; ++round) {
        void* block = allocate_large(index(), {kPageBytes}, Growth::kAny, 1);
        auto* mark = static_cast<volatile int*>(block);
        *mark = id;
        for (int look = 0; look < 20; ++look) damaged += *mark != id ? 1 : 0;
        free_large(block);
      }
      --working;
    });
  }
  while (working != 0) arena(index()).empty_run_caches();
  for (std::thread& thread : threads) thread.join();
  EXPECT_EQ(damaged, 0);
  arena(index()).empty_run_caches();
  EXPECT_EQ(pages().used_bytes(), 0);
}

TEST_F(Heap, HugePagesStartOnceSmallBlocksFillHalfAMebibyte) {
  if (os::page_size() != 4 * kKiB) GTEST_SKIP() << "huge pages need base pages of 4 KiB";
  if (!heap_is_small()) GTEST_SKIP() << "needs a process of its own, as CTest gives it";
  // One block of each class takes more pages, but fills none.
  for (SizeClass c = kFirstClass; c <= class_for(kKiB); ++c) take(c, 1);
  const std::vector<uintptr_t> blocks = take(class_for(kKiB), 640);
  EXPECT_EQ(chunk_at(blocks[400]).advice, Chunk::Advice::kSmallPages);
  EXPECT_EQ(chunk_at(blocks.back()).advice, Chunk::Advice::kHugePage);

  // The rest of the first chunk is passed over later too, and a purge does not count it.
  for (const uintptr_t block : take(class_for(kKiB), 4096)) {
    ASSERT_EQ(chunk_at(block).advice, Chunk::Advice::kHugePage);
  }
  give(class_for(kKiB), blocks);
  pages().purge(SIZE_MAX, false);
  EXPECT_EQ(usage.resident(), pages().used_bytes() + pages().idle_bytes());
}

TEST_F(Heap, ZeroedBlocksClearOnlyThePagesThatWereUsed) {
  pages().release(touched(8));
  void* block = allocate_large(index(), {kMiB, kMinAlignment, Filling::kScattered, /*zeroed=*/true},
                               Growth::kAny);
  // A huge page is resident as a whole.
  if (chunk_at(address_of(block)).advice != Chunk::Advice::kHugePage && test::purging_works()) {
    EXPECT_EQ(resident_bytes(address_of(block), kMiB), 8 * kPageBytes);
  }
  EXPECT_TRUE(all_bytes_are(block, kMiB, 0));
}

TEST_F(Heap, LargeBlocksGrowInPlaceUntilTheyMeetANeighbour) {
  void* block = allocate_large(index(), {300 * kKiB}, Growth::kAny);
  EXPECT_EQ(resize_large(block, 900 * kKiB), block);
  touched(1);
  EXPECT_EQ(resize_large(block, 1000 * kKiB), nullptr);
  EXPECT_EQ(resize_large(block, 320 * kKiB), block);
  EXPECT_EQ(find_block(block).size, 320 * kKiB);
}

TEST_F(Heap, HugeBlocksGrowByRemapping) {
  const size_t before = direct_block_bytes();
  void* block = allocate_large(index(), {40 * kMiB, kMinAlignment, Filling::kDense}, Growth::kAny);
  std::memset(block, 4, kMiB);
  block = resize_large(block, 300 * kMiB);
  ASSERT_NE(block, nullptr);
  EXPECT_GE(find_block(block).size, 300 * kMiB);
  EXPECT_TRUE(all_bytes_are(block, kMiB, 4));
  free_large(block);
  EXPECT_EQ(direct_block_bytes(), before);
  EXPECT_EQ(find_block(block).size, 0);
}

TEST_F(Heap, LargeBlocksHaveAnyAlignment) {
  for (size_t alignment = kPageBytes; alignment <= 256 * kMiB; alignment *= 2) {
    touched(1);
    void* block = allocate_large(index(), {100, alignment}, Growth::kAny);
    ASSERT_NE(block, nullptr);
    EXPECT_EQ(address_of(block) % alignment, 0);
    free_large(block);
  }
}

}  // namespace
}  // namespace poolalloc::heap
