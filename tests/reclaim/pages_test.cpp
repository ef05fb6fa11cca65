// Huge pages on proof, and the pages that a fork shares.
#include <sys/wait.h>

#include <fstream>
#include <random>

#include "cache/placement.hpp"
#include "heap/usage.hpp"
#include "os/page_facts.hpp"
#include "reclaim/reclaimer.hpp"
#include "support/blocks.hpp"
#include "support/pages.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::kChunkBytes;
using heap::kPageBytes;

size_t rollup(const std::string& field) {
  std::ifstream file("/proc/self/smaps_rollup");
  size_t kib = 0;
  for (std::string word; file >> word;) {
    if (word == field) file >> kib;
  }
  return kib * kKiB;
}
size_t huge_bytes() { return rollup("AnonHugePages:"); }

class OwnPages : public test::WholeAllocator {
 protected:
  void SetUp() override {
    SKIP_UNLESS_PURGING_WORKS();
    if (os::page_size() != kPageBytes) GTEST_SKIP() << "the figures are for pages of 4 KiB";
    if (!os::PageTables().readable()) GTEST_SKIP() << "the page tables cannot be read";
    set_memory_limit(kGiB * 64);
  }

  static std::vector<void*> filled(size_t total, size_t size, size_t written) {
    std::vector<void*> blocks = allocate(total / size, size);
    for (void* block : blocks) std::memset(block, 1, written);
    return blocks;
  }

  static void run_epochs(int count) {
    while (count-- != 0) run_epoch();
  }

  // The child's failures show in its status. It may go on while the parent runs `meanwhile`.
  template <typename Child, typename Parent>
  static void fork_and_wait(Child child, Parent meanwhile) {
    const pid_t id = fork();
    if (id == 0) {
      child();
      _exit(HasFailure() ? 1 : 0);
    }
    meanwhile(id);
    int status = -1;
    waitpid(id, &status, 0);
    EXPECT_TRUE(status == 0 || WTERMSIG(status) == SIGKILL) << status;
  }
  template <typename Child>
  static void in_child(Child child) {
    fork_and_wait(child, [](pid_t) {});
  }
};

class HugePages : public OwnPages {
 protected:
  void SetUp() override {
    OwnPages::SetUp();
    const auto settings = os::read_huge_page_settings();
    const uintptr_t trial = os::map_aligned(kChunkBytes, kChunkBytes);
    *pointer_to<char>(trial) = 1;
    const bool by_default = huge_bytes() != 0;
    const bool made =
        os::collapse_huge_page(trial, kChunkBytes) == os::Collapse::kDone && huge_bytes() != 0;
    os::unmap(trial, kChunkBytes);
    if (!settings || !settings->full_size || !made || by_default) {
      GTEST_SKIP() << "needs Linux 6.1, with huge pages at madvise";
    }
  }
};

TEST_F(HugePages, FilledBlocksOfEverySizeGetThemOnceTheyHaveLived) {
  for (const size_t size : {7 * kKiB, kMiB, 96 * kMiB}) {
    const std::vector<void*> blocks = filled(96 * kMiB, size, size);
    EXPECT_EQ(huge_bytes(), 0) << size;
    run_epochs(policy::kLongLivedEpochs + 1);
    EXPECT_GE(huge_bytes(), 80 * kMiB) << size;
    deallocate(blocks);
    release_all();
  }
}

// The bound of docs/memory.md.
TEST_F(HugePages, WasteAtMostAFifteenthOfWhatIsUsed) {
  for (const size_t size : {64 * kKiB, kMiB, 96 * kMiB}) {
    for (const size_t of_64 : {1, 32, 56, 59, 62}) {
      const size_t before = rollup("Anonymous:");
      const std::vector<void*> blocks = allocate(96 * kMiB / size, size);
      std::mt19937 random(1);
      for (void* block : blocks) {
        for (size_t at = 0; at < size; at += kPageBytes) {
          if (random() % 64 < of_64) static_cast<char*>(block)[at] = 1;
        }
      }
      const size_t used = rollup("Anonymous:") - before;
      EXPECT_LE(used, 96 * kMiB / 64 * of_64 + kChunkBytes);
      run_epochs(policy::kLongLivedEpochs + 1);
      EXPECT_LE(rollup("Anonymous:") - before, used + used / 15 + 256 * kKiB)
          << size << " " << of_64;
      deallocate(blocks);
      release_all();
    }
  }
}

TEST_F(HugePages, ATableThatIsFilledLateIsStillWatched) {
  void* table = api::allocate(96 * kMiB);
  run_epochs(6);
  EXPECT_TRUE(expects_more());
  std::memset(table, 1, 96 * kMiB);
  run_epochs(2);
  EXPECT_GE(huge_bytes(), 90 * kMiB);
  EXPECT_FALSE(expects_more());
  api::deallocate(table);
}

TEST_F(HugePages, SharedPagesAreNotCopiedAndBrokenOnesAreMendedAfterwards) {
  const std::vector<void*> dense = filled(64 * kMiB, kKiB, kKiB);
  const std::vector<void*> tables = filled(32 * kMiB, kMiB, kMiB);
  fork_and_wait([] { pause(); },
                [&](pid_t child) {
                  for (size_t i = 0; i < dense.size(); i += 64) *static_cast<char*>(dense[i]) = 2;
                  const size_t shared = rollup("Shared_Dirty:");
                  run_epochs(3);
                  EXPECT_GE(rollup("Shared_Dirty:"), shared - kMiB);
                  EXPECT_LE(huge_bytes(), 2 * kChunkBytes);
                  kill(child, SIGKILL);
                });
  run_epochs(2);
  EXPECT_GE(huge_bytes(), 88 * kMiB);
  deallocate(dense);
  deallocate(tables);
}

TEST_F(HugePages, AParentThatHasLongBeenIdleMendsThemToo) {
  const std::vector<void*> blocks = filled(64 * kMiB, kKiB, kKiB);
  run_epochs(8);
  const size_t before = huge_bytes();
  fork_and_wait([] { pause(); },
                [&](pid_t child) {
                  for (size_t i = 0; i < blocks.size(); i += 64) *static_cast<char*>(blocks[i]) = 2;
                  kill(child, SIGKILL);
                });
  ASSERT_LE(huge_bytes(), 2 * kChunkBytes);
  run_epoch();
  EXPECT_GE(huge_bytes(), before);
  deallocate(blocks);
}

class Inheritance : public OwnPages {
 protected:
  // With a quarter freed at random.
  static std::vector<void*> booted() {
    std::vector<void*> blocks = filled(32 * kMiB, 400, 400);
    std::shuffle(blocks.begin(), blocks.end(), std::mt19937(1));
    for (size_t left = blocks.size() / 4; left != 0; --left, blocks.pop_back()) {
      api::deallocate(blocks.back());
    }
    return blocks;
  }
};

TEST_F(Inheritance, AChildNeitherAllocatesFromSharedPagesNorLinksInThem) {
  const std::vector<void*> blocks = booted();
  in_child([&] {
    const size_t before = rollup("Private_Dirty:");
    const std::vector<void*> own = filled(2 * kMiB, 400, 400);
    for (size_t i = 0; i < blocks.size(); i += 2) api::deallocate(blocks[i]);
    api::deallocate(api::reallocate(blocks[1], 1000));
    // An emulator's own pages would count too.
    if (!UNDER_EMULATOR) {
      EXPECT_LE(rollup("Private_Dirty:"), before + 3 * kMiB);
    }
    const os::PageTables tables;
    const auto is_copied = [&](const void* block) {
      return tables.count(align_down(address_of(block), kPageBytes), kPageBytes, 1).own != 0;
    };
    EXPECT_EQ(std::ranges::count_if(blocks, is_copied), 0);
    EXPECT_TRUE(is_copied(own[0]));
    EXPECT_STREQ(stats::verify(), nullptr);
    EXPECT_DEATH(api::deallocate(blocks[0]), "double free");
    run_epochs(3);
    EXPECT_TRUE(heap::is_frozen(address_of(blocks[3]))) << "the parent is still there";
  });
  deallocate(blocks);
}

TEST_F(Inheritance, ADaemonEndsUpWithAnOrdinaryHeap) {
  int verdict[2];
  ASSERT_EQ(pipe(verdict), 0);
  in_child([&] {
    const std::vector<void*> blocks = booted();
    const pid_t parent = getpid();
    if (fork() != 0) return;
    api::deallocate(api::allocate(400));
    EXPECT_TRUE(heap::is_frozen(address_of(blocks[0])));
    while (getppid() == parent) usleep(1000);
    run_epoch();
    EXPECT_FALSE(heap::is_frozen(address_of(blocks[0])));
    const size_t before = heap::usage.resident();
    filled(4 * kMiB, 400, 400);
    EXPECT_LE(heap::usage.resident(), before + kMiB) << "the gaps are used again";
    EXPECT_STREQ(stats::verify(), nullptr);
    EXPECT_EQ(write(verdict[1], HasFailure() ? "n" : "y", 1), 1);
  });
  close(verdict[1]);
  char answer = 0;
  EXPECT_EQ(read(verdict[0], &answer, 1), 1);
  EXPECT_EQ(answer, 'y');
}

}  // namespace
}  // namespace poolalloc::reclaim
