#include <random>
#include <thread>

#include "support/heap.hpp"

namespace poolalloc::heap {
namespace {

TEST(SizeClass, EverySizeGetsTheSmallestClassThatHoldsItAndIsNoWholePage) {
  for (size_t size = 0; size <= kMaxClassBytes; ++size) {
    const SizeClass c = class_for(size);
    ASSERT_TRUE(c >= kFirstClass && c < kClassEnd) << size;
    const size_t bytes = kClasses[c].bytes;
    ASSERT_TRUE(bytes >= size && bytes % kMinAlignment == 0) << size;
    ASSERT_TRUE(c >= kSmallEnd || bytes % kPageBytes != 0) << size;
    const size_t smaller = kClasses[c - 1].bytes;
    ASSERT_TRUE(smaller < size || smaller % kPageBytes == 0) << size;
    ASSERT_TRUE(size <= 128 || bytes - size <= size / 8) << size;
  }
}

TEST(SizeClass, TheTableAgreesWithTheFormula) {
  ClassTable table{};
  table.fill();
  for (size_t size = 0; size <= kMaxSmallBytes; ++size) {
    ASSERT_EQ(table.look_up(size), class_for(size)) << size;
  }
}

TEST(SizeClass, KeepsTheAlignmentOfTheSize) {
  for (size_t alignment = kMinAlignment; alignment <= kTileBytes; alignment *= 2) {
    for (size_t size = alignment; size <= kTileBytes; size += alignment) {
      const size_t bytes = kClasses[aligned_class_for(size)].bytes;
      ASSERT_TRUE(bytes >= size && bytes % alignment == 0) << size;
      ASSERT_TRUE(alignment > kLineBytes || kClasses[class_for(size)].bytes % alignment == 0);
    }
  }
}

TEST(SizeClass, FindsBlocksWithoutDividing) {
  for (SizeClass c = kFirstClass; c < kSmallEnd; ++c) {
    const ClassInfo& info = kClasses[c];
    ASSERT_LE(info.span_blocks, kMaxSpanBlocks);
    for (size_t i = 0; i < info.span_blocks; ++i) {
      ASSERT_EQ(info.index_of(i * info.bytes), i);
      ASSERT_EQ(info.index_of((i + 1) * info.bytes - 1), i);
    }
  }
}

using Pages = test::OwnDomain;
using Source = PageHeap::Source;
using test::all_bytes_are;
using test::resident_bytes;

TEST_F(Pages, FreeRunsCoalesceInAnyOrder) {
  const size_t lengths[] = {40, 600, 9, 80};
  uintptr_t starts[4];
  for (size_t i = 0; i < 4; ++i) starts[i] = touched(lengths[i]);
  for (const int i : {0, 2, 3, 1}) pages().give(starts[i], lengths[i]);
  EXPECT_EQ(pages().take(729, kPageBytes, Source::kMapped), starts[0]);
}

TEST_F(Pages, ARunIsFoundWheneverOneFits) {
  // Against a model, with runs that cross chunks and alignments of every kind.
  constexpr size_t kPages = 8 * kChunkPages;
  const uintptr_t base = pages().take(kPages, kPageBytes, Source::kAny);
  pages().give(base, kPages);
  std::vector<bool> used(kPages);
  std::vector<std::pair<size_t, size_t>> runs;
  std::mt19937 random(1);
  for (int step = 0; step < 4000; ++step) {
    if (!runs.empty() && random() % 2 == 0) {
      std::swap(runs[random() % runs.size()], runs.back());
      const auto [first, count] = runs.back();
      pages().give(base + first * kPageBytes, count);
      std::fill_n(used.begin() + static_cast<ptrdiff_t>(first), count, false);
      runs.pop_back();
      continue;
    }
    const size_t count = 1 + random() % (step % 8 == 0 ? 1500 : 100);
    const size_t stride = random() % 2 == 0 ? kTilePages : 1;
    size_t first = 0;
    for (size_t page = 0; page < std::min(first + count, kPages); ++page) {
      if (used[page]) first = align_up(page + 1, stride);
    }
    const uintptr_t start = pages().take(count, stride * kPageBytes, Source::kMapped);
    ASSERT_EQ(start != 0, first + count <= kPages);
    if (start == 0) continue;
    first = (start - base) / kPageBytes;
    ASSERT_EQ(first % stride, 0);
    for (size_t page = first; page < first + count; ++page) {
      ASSERT_FALSE(used.at(page));
      used[page] = true;
    }
    runs.emplace_back(first, count);
  }
}

TEST_F(Pages, TheTightestOfTheLowRunsIsTaken) {
  uintptr_t starts[3];
  const size_t lengths[] = {60, 30, 30};
  for (size_t i = 0; i < 3; ++i) starts[i] = touched(lengths[i] + 8);
  for (size_t i = 0; i < 3; ++i) pages().give(starts[i], lengths[i]);
  EXPECT_EQ(pages().take(20, kPageBytes, Source::kMapped), starts[1]);
}

TEST_F(Pages, ASearchForResidentPagesPassesOverOthers) {
  SKIP_UNLESS_PURGING_WORKS();
  const uintptr_t cold = touched(32);
  touched(16);
  const uintptr_t warm = touched(64);
  pages().give(cold, 32);
  release_chunk(cold);
  pages().give(warm, 64);
  EXPECT_EQ(pages().take(32, kPageBytes, Source::kIdle), warm);
}

TEST_F(Pages, PagesAreAgedOnlyWhileNobodyNeedsThem) {
  pages().give(touched(64), 64);
  EXPECT_EQ(pages().age(), 0);
  EXPECT_EQ(pages().age(), 0);
  pages().give(touched(16), 16);
  EXPECT_EQ(pages().age(), 48 * kPageBytes);
}

TEST_F(Pages, ReleasingSparesTheNeighbours) {
  SKIP_UNLESS_PURGING_WORKS();
  const uintptr_t before = touched(16, 7);
  const uintptr_t freed = touched(128);
  const uintptr_t after = touched(16, 9);
  pages().give(freed, 128);
  EXPECT_EQ(release_chunk(freed), 128 * kPageBytes);
  EXPECT_EQ(resident_bytes(freed, 128 * kPageBytes), 0);
  EXPECT_TRUE(all_bytes_are(pointer_to(before), 16 * kPageBytes, 7));
  EXPECT_TRUE(all_bytes_are(pointer_to(after), 16 * kPageBytes, 9));
}

TEST_F(Pages, NoReleaseHitsPagesThatWereJustHandedOut) {
  const uintptr_t first = touched(16);
  pages().give(first, 16);
  std::atomic<bool> done{false};
  std::atomic<int> releases{0};
  std::thread releaser([&] {
    for (size_t turn = 0; !done; ++turn) {
      releases += release_chunk(first) != 0 ? 1 : 0;
      if (turn % 16 == 0) pages().unmap(region_at(first), chunk_index(first), SIZE_MAX);
    }
  });
  int erased = 0;
  for (int round = 0; round < 400000 && releases < 1000; ++round) {
    const uintptr_t start = pages().take(16, 16 * kPageBytes, Source::kAny);
    touch(start, 16 * kPageBytes);
    auto* mark = pointer_to<volatile int>(start);
    *mark = 1;
    for (int look = 0; look < 300; ++look) erased += *mark == 0 ? 1 : 0;
    pages().give(start, 16);
  }
  done = true;
  releaser.join();
  EXPECT_EQ(erased, 0);
}

TEST_F(Pages, FreeChunksAreUnmappedAndMappedAgain) {
  const uintptr_t kept = touched(16, 5);
  const uintptr_t freed = touched(5 * kChunkPages);
  pages().give(freed, 5 * kChunkPages);
  const size_t mapped = usage.mapped();
  pages().unmap(region_at(freed), chunk_index(freed) + 4, SIZE_MAX);
  EXPECT_EQ(usage.mapped(), mapped - 4 * kChunkBytes);
  EXPECT_EQ(find_span(freed + 2 * kChunkBytes), nullptr);
  touched(3 * kChunkPages);
  EXPECT_TRUE(all_bytes_are(pointer_to(kept), 16 * kPageBytes, 5));
}

TEST_F(Pages, TheHeapGrowsPastAMappingInItsWay) {
  const uintptr_t first = touched(kChunkPages);
  const uintptr_t theirs = first + kChunkBytes + kMiB;
  ASSERT_EQ(os::map_at(theirs, os::page_size()), os::Placed::kMapped);
  *pointer_to<int>(theirs) = 3;
  EXPECT_GT(touched(kChunkPages), theirs);
  EXPECT_EQ(*pointer_to<int>(theirs), 3);
  EXPECT_EQ(find_block(pointer_to(theirs)).size, 0);
}

TEST_F(Pages, TheWindowCoversAHeapOfManyRegions) {
  for (int i = 0; i < 24; ++i) {
    const uintptr_t start = pages().take(kMaxRunPages, kPageBytes, Source::kAny);
    if (start == 0) GTEST_SKIP() << "the system does not overcommit a few GiB";
    ASSERT_TRUE(start >= window().low.get() && start < window().high.get());
  }
}

TEST(FitBounds, NoPlaceIsSearchedInVainTwice) {
  static FitBounds<4096, 64, Fit::kUnmapped> bounds;
  for (size_t place = 0; place < 4096; ++place) bounds.forget(place);
  std::vector<size_t> searched;
  const auto scan = [&](size_t pages) {
    searched.clear();
    return bounds.scan(Fit::kIdle, pages, 4096, [&](size_t place) {
      searched.push_back(place);
      return place == 4000 ? 20 : 5;
    });
  };
  EXPECT_EQ(scan(30), 20);
  EXPECT_EQ(searched.size(), 4096);
  bounds.forget(7);
  scan(10);
  EXPECT_EQ(searched, (std::vector<size_t>{7, 4000}));
}

TEST_F(Pages, AWalkGoesOnWhereItStopped) {
  for (int i = 0; i < 10; ++i) {
    if (pages().take(kMaxRunPages, kPageBytes, Source::kAny) == 0) {
      GTEST_SKIP() << "the system does not overcommit a few GiB";
    }
  }
  std::vector<uintptr_t> visited;
  int left = 0;
  const auto visit = [&](const Region& region, size_t chunk) {
    if (left-- == 0) return false;
    visited.push_back(region.chunk_start(chunk));
    return true;
  };
  ChunkCursor cursor;
  do {
    left = 7;
  } while (!pages().walk(cursor, visit));
  EXPECT_EQ(visited.size(), pages().mapped_chunks());
  EXPECT_EQ(std::ranges::adjacent_find(visited, std::less_equal()), visited.end());
}

// A domain that is added while the locks are being let go has locks that were never taken.
TEST_F(Pages, ForkLetsGoOfExactlyTheLocksThatItTook) {
  static int balance = 0;
  static bool added = false;
  static std::atomic<bool> adding = false;
  for_each_domain_lock([](Lock& lock) { lock.lock(), ++balance; });
  std::thread adder([] {
    adding = true;
    added = add_domain(0, os::kNoNode) != nullptr;
  });
  while (!adding) std::this_thread::yield();
  for_each_domain_lock([](Lock& lock) {
    static bool first = true;
    if (--balance >= 0) lock.unlock();
    if (std::exchange(first, false)) usleep(50000);
  });
  adder.join();
  EXPECT_TRUE(added);
  EXPECT_EQ(balance, 0);
}

}  // namespace
}  // namespace poolalloc::heap
