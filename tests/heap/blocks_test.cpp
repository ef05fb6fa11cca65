// Spans, large blocks, and the pages that they get.
#include <random>
#include <set>
#include <thread>

#include "cache/policy.hpp"
#include "heap/contents.hpp"
#include "heap/direct.hpp"
#include "support/heap.hpp"

namespace poolalloc::heap {
namespace {

using Spans = test::OwnDomain;
using cache::place_large;
using cache::resize_large;
using test::all_bytes_are;
using test::resident_bytes;

TEST_F(Spans, BlocksLeaveInAddressOrderHoweverTheyCameBack) {
  const SizeClass c = class_for(48);
  const std::vector<uintptr_t> blocks = take(c, kClasses[c].span_blocks);
  std::vector<uintptr_t> shuffled(blocks.begin() + 1, blocks.end());
  std::shuffle(shuffled.begin(), shuffled.end(), std::mt19937(1));
  give(c, shuffled);
  EXPECT_EQ(take(c, shuffled.size()), std::vector(blocks.begin() + 1, blocks.end()));
}

TEST_F(Spans, EmptySpansOfEveryClassGoBackToThePageHeap) {
  for (SizeClass c = kFirstClass; c < kSmallEnd; ++c) {
    const std::vector<uintptr_t> blocks = take(c, 2 * kClasses[c].span_blocks + 1);
    for (const uintptr_t block : blocks) {
      ASSERT_EQ(find_block(pointer_to(block + kClasses[c].bytes - 1)).start, block);
    }
    give(c, blocks);
    ASSERT_EQ(own().used_bytes(), 0) << c;
    ASSERT_EQ(tag_at(blocks[0]), 0);
  }
}

TEST_F(Spans, AClosedSpanIsUsedLastAndReopenedBeforeTheHeapGrows) {
  const SizeClass c = class_for(kKiB);
  const size_t per_span = kClasses[c].span_blocks;
  const std::vector<uintptr_t> blocks = take(c, 2 * per_span);
  give(c, {&blocks[per_span], 4});
  give(c, {blocks.data(), 4});
  own().spans[c].close(c, span_at(blocks[0]), 4);
  ASSERT_TRUE(is_closed(tag_at(blocks[0])));
  EXPECT_EQ(class_of(tag_at(blocks[0])), c);
  EXPECT_EQ(find_block(pointer_to(blocks[9] + 5)).start, blocks[9]);
  give(c, {&blocks[4], 1});

  EXPECT_EQ(take(c, 4).front(), blocks[per_span]);
  EXPECT_EQ(take(c, 5), std::vector(&blocks[0], &blocks[5]));
  EXPECT_FALSE(is_closed(tag_at(blocks[0])));
  EXPECT_EQ(own().spans[c].span_count(), 2);
}

TEST_F(Spans, ASweepReturnsThePagesAroundASurvivor) {
  SKIP_UNLESS_PURGING_WORKS();
  if (os::page_size() > kPageBytes) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  const SizeClass c = class_for(1500);
  const size_t bytes = kClasses[c].bytes;
  std::vector<uintptr_t> blocks = take(c, kClasses[c].span_blocks);
  for (const uintptr_t block : blocks) std::memset(pointer_to(block), 3, bytes);
  Span& span = span_at(blocks[0]);
  const uintptr_t survivor = blocks[5];  // straddles two pages
  std::erase(blocks, survivor);
  give(c, blocks);

  List<Span> empty;
  region_at(survivor).owner->split(region_at(survivor), chunk_index(survivor));
  own().spans[c].close(c, span, 1);
  own().spans[c].sweep(c, span, empty);
  EXPECT_EQ(resident_bytes(span.start, span.bytes()), 2 * kPageBytes);
  EXPECT_EQ(backed_bytes(span.start, span.bytes()), 2 * kPageBytes);
  EXPECT_TRUE(all_bytes_are(pointer_to(survivor), bytes, 3));
  EXPECT_EQ(take(c, blocks.size()), blocks);
  EXPECT_EQ(backed_bytes(span.start, span.bytes()), span.bytes());
}

TEST_F(Spans, BlocksOfAMixedBatchReturnToTheirOwnDomains) {
  Domain& other = *add_domain(own().node(), os::kNoNode);
  const SizeClass c = class_for(48);
  const std::vector<uintptr_t> first = take(c, 100);
  const std::vector<uintptr_t> second = take(other, c, 100);
  std::vector<uintptr_t> mixed;
  for (size_t i = 1; i < first.size(); ++i) mixed.insert(mixed.end(), {first[i], second[i]});
  give(c, mixed);
  EXPECT_EQ(take(other, c, 99), std::vector(second.begin() + 1, second.end()));
  EXPECT_EQ(take(c, 99), std::vector(first.begin() + 1, first.end()));
}

TEST_F(Spans, ADomainBorrowsWhereItWouldGrowAHeapFullOfGaps) {
  const SizeClass c = class_for(kKiB);
  std::vector<uintptr_t> blocks = take(c, 32 * kMiB / kKiB);
  std::erase_if(blocks, [](uintptr_t block) { return block % kTileBytes == 0; });
  give(c, blocks);
  const size_t before = usage.resident();
  take(*add_domain(own().node(), os::kNoNode), c, blocks.size());
  EXPECT_LE(usage.resident(), before + 4 * kMiB);
}

TEST_F(Spans, ASpanOfBorrowedPagesIsUsedUpBeforeTheNext) {
  const SizeClass big = class_for(kKiB);
  give(big, take(big, 16 * kMiB / kKiB));
  Domain& neighbour = *add_domain(own().node(), os::kNoNode);
  const SizeClass c = class_for(16);
  for (int refill = 0; refill < 256; ++refill) take(neighbour, c, 128);
  EXPECT_LE(own().used_bytes() + neighbour.used_bytes(), 256 * 128 * 16 + 4 * kTileBytes);
}

TEST_F(Spans, OnlyDenseBlocksFaultHugePagesAndOnlyOnceThereAreMany) {
  cache::huge_faults_from.set(usage.dense() + policy::kHugeFaultsFromBytes);
  const size_t enough = policy::kHugeFaultsFromBytes / kKiB;
  const std::vector<uintptr_t> blocks = take(class_for(kKiB), enough + 1024);
  EXPECT_FALSE(faults_huge_pages(pointer_to(blocks[enough - 1])));
  EXPECT_TRUE(faults_huge_pages(pointer_to(blocks.back())));
  EXPECT_FALSE(faults_huge_pages(pointer_to(take(class_for(8 * kKiB), 1).front())));
  EXPECT_FALSE(faults_huge_pages(place_large(own(), {kMiB})));
}

using Large = test::OwnDomain;

TEST_F(Large, ZeroedBlocksClearOnlyThePagesThatWereUsed) {
  SKIP_UNLESS_PURGING_WORKS();
  pages().give(touched(16), 16);
  void* block = place_large(own(), {.bytes = 200 * kKiB, .zeroed = true});
  EXPECT_LE(resident_bytes(address_of(block), 200 * kKiB),
            std::max(16 * kPageBytes, os::page_size()));
  EXPECT_TRUE(all_bytes_are(block, 200 * kKiB, 0));
}

TEST_F(Large, BlocksGrowInPlaceUntilTheyMeetANeighbour) {
  void* block = place_large(own(), {64 * kKiB});
  EXPECT_EQ(resize_large(block, 256 * kKiB, Resize::kExactly), block);
  place_large(own(), {64 * kKiB});
  EXPECT_EQ(resize_large(block, 300 * kKiB, Resize::kLoosely), nullptr);
  EXPECT_EQ(resize_large(block, 130 * kKiB, Resize::kLoosely), block);
  EXPECT_EQ(find_block(block).size, 144 * kKiB);
}

TEST_F(Large, ABufferThatIsResizedEachRoundLeavesThePageHeapAlone) {
  for (const size_t from : {50 * kKiB, 3 * kMiB}) {
    constexpr size_t kTo = 200 * kKiB;
    const auto round = [&] {
      void* block = std::memset(place_large(own(), {from}), 1, from);
      const size_t used = pages().used_bytes();
      EXPECT_EQ(resize_large(block, kTo, Resize::kLoosely), block);
      release(std::memset(block, 1, kTo));
      return used;
    };
    round();
    const size_t used = pages().used_bytes();
    EXPECT_EQ(own().spare.bytes(), used);
    EXPECT_EQ(round(), used);
    EXPECT_EQ(pages().used_bytes(), used);
    void* zeros = place_large(own(), {.bytes = from, .zeroed = true});
    EXPECT_TRUE(all_bytes_are(zeros, from, 0));
    release(zeros);
    own().spare.drop();
    EXPECT_EQ(pages().used_bytes(), 0);
    EXPECT_EQ(own().large_bytes.load(), 0);
  }
}

TEST_F(Large, ABlockGrowsOverFreePagesAndSpareOnesAlike) {
  void* blocks[3];
  for (void*& block : blocks) block = place_large(own(), {3 * kMiB});
  release(blocks[1]);
  release(blocks[2]);
  EXPECT_EQ(resize_large(blocks[0], 8 * kMiB, Resize::kExactly), blocks[0]);
}

TEST_F(Large, NeighboursFreedInReverseDoNotPileUpAsSparePages) {
  void* blocks[30];
  for (void*& block : blocks) block = place_large(own(), {3 * kMiB});
  for (size_t left = std::size(blocks); left != 0; --left) {
    release(blocks[left - 1]);
    EXPECT_LE(own().spare.bytes(), 32 * kMiB);
  }
}

TEST_F(Large, SparePagesHaveOneOwner) {
  constexpr size_t kPages = 2 * kTilePages;
  std::vector<std::jthread> threads;
  for (int thread = 0; thread < 4; ++thread) {
    threads.emplace_back([&] {
      for (int round = 0; round < 100'000; ++round) {
        uintptr_t start = own().spare.start_for(1);
        if (start == 0 || !own().spare.take_at(start, kPages)) start = touched(kPages);
        auto& owners = *pointer_to<std::atomic<char>>(start);
        ASSERT_EQ(owners.fetch_add(1), 1);
        owners.fetch_sub(1);
        own().spare.keep(start, kPages, 1);
      }
    });
  }
  threads.clear();
  own().spare.drop();
  EXPECT_EQ(pages().used_bytes(), 0);
}

TEST_F(Large, ASecondFreeOfSparePagesIsNamed) {
  void* block = place_large(own(), {3 * kMiB});
  release(block);
  EXPECT_DEATH(release(block), "double free");
}

TEST_F(Large, MappingsGrowByRemappingAndWobbleInPlace) {
  const size_t before = direct_block_bytes();
  void* block = place_large(own(), {.bytes = 40 * kMiB, .growing = true});
  std::memset(block, 4, kMiB);
  block = resize_large(block, 300 * kMiB, Resize::kLoosely);
  ASSERT_NE(block, nullptr);
  const size_t usable = find_block(block).size;
  EXPECT_GE(usable, 300 * kMiB);
  EXPECT_TRUE(all_bytes_are(block, kMiB, 4));
  EXPECT_EQ(resize_large(block, 299 * kMiB, Resize::kLoosely), block);
  EXPECT_EQ(find_block(block).size, usable);
  EXPECT_EQ(resize_large(block, 160 * kMiB, Resize::kLoosely), block);
  EXPECT_EQ(find_block(block).size, 160 * kMiB);
  release(block);
  EXPECT_EQ(direct_block_bytes(), before);
  EXPECT_EQ(find_block(block).size, 0);
}

TEST_F(Large, BlocksHaveAnyAlignmentAndThePromisedSize) {
  for (size_t alignment = kMinAlignment; alignment <= 256 * kMiB; alignment *= 2) {
    for (const size_t bytes : {size_t{100}, 50 * kKiB, 3 * kMiB}) {
      void* block = place_large(own(), {bytes, alignment});
      ASSERT_NE(block, nullptr);
      EXPECT_EQ(address_of(block) % alignment, 0);
      EXPECT_EQ(find_block(block).size, usable_bytes(bytes, alignment));
      release(block);
    }
  }
}

TEST_F(Large, AVeryAlignedBlockIsReused) {
  const auto use = [&] {
    void* block = std::memset(place_large(own(), {4 * kMiB, 4 * kMiB}), 1, 4 * kMiB);
    release(block);
    return block;
  };
  for (int round = 0; round < 3; ++round) use();
  const size_t returned = usage.returned();
  EXPECT_EQ(use(), use());
  EXPECT_EQ(usage.returned(), returned);
}

TEST_F(Large, ArraysStartInManyCacheLinesOfAPage) {
  for (const size_t bytes : {64 * kKiB, kMiB, 200 * kMiB}) {
    std::vector<void*> blocks(32);
    std::multiset<size_t> lines;
    for (void*& block : blocks) {
      block = place_large(own(), {bytes});
      if (block == nullptr) GTEST_SKIP() << "the system does not overcommit a few GiB";
      lines.insert(address_of(block) % kPageBytes / kLineBytes);
    }
    for (const size_t line : lines) EXPECT_LE(lines.count(line), 4) << bytes;
    for (void* block : blocks) release(block);
  }
}

class Reuse : public test::OwnDomain {
 protected:
  void SetUp() override {
    SKIP_UNLESS_PURGING_WORKS();
    if (os::page_size() > kPageBytes) GTEST_SKIP() << "the figures are for pages of 4 KiB";
  }

  // Unlike mincore, it leaves out the kernel's page of zeros.
  static size_t held() { return os::anonymous_bytes(); }
};

TEST_F(Reuse, BlocksThatFollowATeardownDoNotKeepItsPagesAndLaterRoundsPayNothing) {
  std::vector<void*> blocks(128);
  const auto round = [&](size_t written) {
    size_t resident = 0;
    for (void*& block : blocks) {
      block = std::memset(place_large(own(), {256 * kKiB}), 1, written);
      resident += resident_bytes(address_of(block), 256 * kKiB);
    }
    for (void* block : blocks) release(block);
    return resident;
  };
  round(256 * kKiB);
  EXPECT_LE(round(1), 2 * blocks.size() * kPageBytes);
  const size_t returned = usage.returned();
  for (int i = 0; i < 3; ++i) round(256 * kKiB);
  EXPECT_EQ(usage.returned(), returned);
}

TEST_F(Reuse, BlocksThatStayDoNotCollectThePagesOfScratchBuffers) {
  for (const size_t bytes : {64 * kKiB, kMiB, 3 * kMiB}) {
    const auto scratch = [&] { release(std::memset(place_large(own(), {bytes}), 1, bytes)); };
    size_t resident = 0;
    for (int round = 0; round < 32; ++round) {
      scratch();
      resident += resident_bytes(address_of(place_large(own(), {bytes})), bytes);
    }
    EXPECT_LE(resident, 2 * bytes) << bytes;
    scratch();
    const size_t returned = usage.returned();
    for (int round = 0; round < 10; ++round) scratch();
    EXPECT_EQ(usage.returned(), returned) << "a loop around one buffer pays once";
  }
}

TEST_F(Reuse, ABigBlockThatIsBarelyUsedAndOftenReplacedStaysSmall) {
  constexpr size_t kBytes = 16 * kMiB;
  std::mt19937 random(1);
  size_t sum = 0;
  for (int round = 0; round < 4000; ++round) {
    auto* block = static_cast<char*>(place_large(own(), {kBytes}));
    for (int i = 0; i < 4; ++i) block[random() % kBytes] = 1;
    if (round % 40 == 0) sum += resident_bytes(address_of(block), kBytes);
    release(block);
  }
  EXPECT_LE(sum / 100, 2 * policy::kReusesPerWipe * 4 * kPageBytes);
}

TEST_F(Reuse, ATableThatIsWrittenAllOverKeepsItsPagesAndAnEmptyOneDoesNot) {
  const auto use = [&](size_t stride) {
    auto* table = static_cast<char*>(place_large(own(), {.bytes = 3 * kMiB, .zeroed = true}));
    EXPECT_TRUE(all_bytes_are(table, 3 * kMiB, 0));
    for (size_t i = 0; i < 3 * kMiB; i += stride) table[i] = 1;
    release(table);
  };
  for (int round = 0; round < 2; ++round) use(kPageBytes);
  const size_t returned = usage.returned();
  for (int round = 0; round < 10; ++round) use(kPageBytes);
  EXPECT_EQ(usage.returned(), returned);
  const size_t full = held();
  for (int round = 0; round < 2; ++round) use(3 * kMiB);
  EXPECT_LE(held(), full - 2 * kMiB);
}

TEST_F(Reuse, ACopyMakesNoPageResidentForItsZeros) {
  constexpr size_t kBytes = 3 * kMiB;
  auto* from = static_cast<char*>(place_large(own(), {kBytes}));
  auto* to = static_cast<char*>(place_large(own(), {kBytes}));
  for (const size_t at : {size_t{0}, size_t{4095}, kMiB + 77, kBytes - 1}) from[at] = 5;
  to[2 * kMiB] = 9;
  const size_t before = held();
  copy_sparsely(to, from, kBytes, false);
  EXPECT_LE(held(), before + kBytes / 4);
  EXPECT_EQ(std::memcmp(to, from, kBytes), 0);
}

TEST_F(Reuse, ACopyDoesNotReadPagesThatAreKnownToBeNew) {
  constexpr size_t kBytes = kMiB;
  auto* from = static_cast<char*>(place_large(own(), {kBytes}));
  from[kBytes / 2] = 5;
  bool is_new = false;
  void* to = place_large(own(), {.bytes = kBytes, .is_new = &is_new});
  ASSERT_TRUE(is_new);
  copy_sparsely(to, from, kBytes, is_new);
  EXPECT_LE(resident_bytes(address_of(to), kBytes), 2 * kPageBytes);
  EXPECT_EQ(std::memcmp(to, from, kBytes), 0);
  release(from);
  place_large(own(), {.bytes = kBytes, .is_new = &is_new});
  EXPECT_FALSE(is_new);
}

TEST_F(Reuse, NoBlockInUseIsEverRead) {
  for (const size_t bytes : {64 * kKiB, kMiB, 8 * kMiB}) {
    for (int round = 0; round < 32; ++round) {
      void* stack = place_large(own(), {bytes, kPageBytes});
      ASSERT_EQ(resident_bytes(address_of(stack), bytes), 0);
      ASSERT_EQ(mprotect(stack, bytes, PROT_NONE), 0);
    }
  }
}

}  // namespace
}  // namespace poolalloc::heap
