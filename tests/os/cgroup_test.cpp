#include "os/cgroup.hpp"

#include <ftw.h>
#include <gtest/gtest.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstdio>
#include <string>

#include "os/file.hpp"

namespace poolalloc::os {
namespace {

constexpr char kVersion1Unlimited[] = "9223372036854771712\n";

std::string version2_mount(const std::string& root, const std::string& point = "/cg") {
  return "30 23 0:26 " + root + " " + point + " rw shared:4 master:1 - cgroup2 cgroup2 rw\n";
}

std::string version1_mounts(const std::string& root) {
  return "33 32 0:30 " + root + " /cg/cpu rw - cgroup cgroup rw,cpu\n" +  //
         "36 32 0:33 " + root + " /cg/memory rw - cgroup cgroup rw,blkio,memory\n";
}

// A folder of mock files stands for the root of the file system.
class CgroupTest : public testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(root.data()), nullptr); }
  void TearDown() override {
    const auto erase = [](const char* path, const struct stat*, int, FTW*) { return remove(path); };
    nftw(root.c_str(), erase, 16, FTW_DEPTH | FTW_PHYS);
  }

  void put(const std::string& name, const std::string& text) {
    const std::string path = root + name;
    for (size_t i = root.size(); i != std::string::npos; i = path.find('/', i + 1)) {
      mkdir(path.substr(0, i).c_str(), 0700);
    }
    FILE* file = fopen(path.c_str(), "w");
    ASSERT_NE(file, nullptr);
    fputs(text.c_str(), file);
    fclose(file);
  }

  bool find(const std::string& groups, const std::string& mounts) {
    put("/proc/self/cgroup", groups);
    put("/proc/self/mountinfo", "23 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mounts);
    return group.find(root.c_str());
  }

  CgroupMemory memory() const { return group.read().value_or(CgroupMemory{}); }

  size_t limit(const std::string& groups, const std::string& mounts) {
    find(groups, mounts);
    return memory().lowest_limit;
  }

  Cgroup group;
  std::string root = testing::TempDir() + "cgroup-XXXXXX";
};

TEST_F(CgroupTest, ALiftedLimitDiffersFromOneThatCannotBeRead) {
  EXPECT_TRUE(find("0::/\n", version2_mount("/")));
  EXPECT_FALSE(group.read());
  put("/cg/memory.max", "max\n");
  put("/cg/memory.current", "100\n");
  EXPECT_TRUE(group.read());
  EXPECT_EQ(memory().limit, 0U);
}

TEST_F(CgroupTest, MissingFilesMeanNoLimitAndLeaveErrnoAlone) {
  errno = EDOM;
  const bool without_proc = group.find(root.c_str()) || group.read();
  EXPECT_EQ(errno, EDOM);
  EXPECT_FALSE(without_proc);
  EXPECT_EQ(limit("0::/a\n", ""), 0U);
  EXPECT_EQ(limit("0::/a\n", version2_mount("/")), 0U);
}

TEST_F(CgroupTest, Version2TakesTheLowestOfMaxAndHighOverAllAncestors) {
  put("/cg/a/b/memory.max", "max\n");
  put("/cg/a/b/memory.high", "max\n");
  put("/cg/a/sibling/memory.max", "1\n");
  put("/memory.max", "1\n");
  EXPECT_EQ(limit("0::/a/b\n", version2_mount("/")), 0U);
  put("/cg/a/b/memory.max", "9000\n");
  EXPECT_EQ(limit("0::/a/b\n", version2_mount("/")), 9000U);
  put("/cg/a/memory.max", "8000\n");
  EXPECT_EQ(limit("0::/a/b\n", version2_mount("/")), 8000U);
  put("/cg/a/b/memory.high", "7000\n");
  EXPECT_EQ(limit("0::/a/b", version2_mount("/")), 7000U);
}

TEST_F(CgroupTest, InANamespaceTheMountPointIsTheGroup) {
  put("/cg/memory.max", "5000\n");
  EXPECT_EQ(limit("0::/\n", version2_mount("/")), 5000U);
  EXPECT_EQ(limit("0::/init.scope\n", version2_mount("/")), 5000U);
  EXPECT_EQ(limit("0::/../outside\n", version2_mount("/")), 0U);
}

TEST_F(CgroupTest, TheMountsRootIsTakenOffTheGroupsPath) {
  put("/cg/memory/memory.limit_in_bytes", "6000\n");
  put("/cg/memory/job/memory.limit_in_bytes", "4000\n");
  EXPECT_EQ(limit("4:memory:/docker/ab\n", version1_mounts("/docker/ab")), 6000U);
  EXPECT_EQ(limit("4:memory:/docker/ab/job\n", version1_mounts("/docker/ab")), 4000U);
  EXPECT_EQ(limit("4:memory:/docker/abc\n", version1_mounts("/docker/ab")), 0U);
}

TEST_F(CgroupTest, Version1SeesAncestorsAboveTheMount) {
  put("/cg/memory/memory.limit_in_bytes", kVersion1Unlimited);
  EXPECT_EQ(limit("4:memory:/pod/a\n", version1_mounts("/pod/a")), 0U);
  put("/cg/memory/memory.stat", "cache 1\nhierarchical_memory_limit 3000\ntotal_rss 2\n");
  EXPECT_EQ(limit("4:memory:/pod/a\n", version1_mounts("/pod/a")), 3000U);
}

TEST_F(CgroupTest, OnAHybridSystemTheHierarchyWithTheControllerCounts) {
  put("/cg/memory/a/memory.limit_in_bytes", "6000\n");
  put("/cg/cpu/a/memory.limit_in_bytes", "1\n");
  put("/cg/unified/b/memory.max", "2000\n");
  const std::string mounts = version2_mount("/", "/cg/unified") + version1_mounts("/");
  EXPECT_EQ(limit("5:cpu:/c\n4:blkio,memory:/a\n0::/b\n", mounts), 6000U);
  EXPECT_EQ(limit("0::/b\n4:memory:/a\n", mounts), 6000U);
  EXPECT_EQ(limit("5:name=memory:/a\n0::/b\n", mounts), 2000U);
}

TEST_F(CgroupTest, NamesMayHoldSpacesColonsAndBackslashes) {
  put("/my groups/c:d/memory.max", "5000\n");
  EXPECT_EQ(limit("0::/a\\x2db/c:d\n", version2_mount("/a\\134x2db", "/my\\040groups")), 5000U);
}

TEST_F(CgroupTest, LongMountTablesAndLongLinesAreReadPast) {
  std::string mounts = "9 1 0:9 / /o rw - overlay overlay " + std::string(50'000, 'x') + "\n";
  for (int i = 0; i < 1000; ++i) mounts += version2_mount("/other", "/other");
  put("/cg/a/memory.max", "5000\n");
  EXPECT_EQ(limit("0::/a\n", mounts + version2_mount("/")), 5000U);
  EXPECT_EQ(limit("0::/a/" + std::string(5000, 'x') + "\n", mounts + version2_mount("/")), 0U);
}

TEST_F(CgroupTest, MalformedLimitsAreIgnored) {
  for (const char* text : {"", "\n", "-1\n", "12 34\n", "99999999999999999999999\n"}) {
    put("/cg/memory.max", text);
    EXPECT_EQ(limit("0::/\n", version2_mount("/")), 0U) << text;
  }
}

TEST_F(CgroupTest, Version2HoldsAllButCleanCacheAndReclaimableSlab) {
  put("/cg/memory.max", "10000\n");
  put("/cg/memory.current", "9000\n");
  put("/cg/memory.stat",
      "anon 2000\nfile 6000\nkernel 1000\nshmem 1500\nfile_dirty 300\nfile_writeback 200\n"
      "inactive_anon 3500\ninactive_file 3000\nactive_file 1000\nunevictable 500\n"
      "slab_reclaimable 400\nslab_unreclaimable 100\nworkingset_refault_file 77\n");
  ASSERT_TRUE(find("0::/\n", version2_mount("/")));
  EXPECT_EQ(memory().held, 9000U - (4000 - 500) - 400);
  EXPECT_EQ(memory().room(), 4900U);
}

TEST_F(CgroupTest, Version1CountsTheGroupsBelow) {
  put("/cg/memory/memory.limit_in_bytes", "10000\n");
  put("/cg/memory/memory.usage_in_bytes", "9000\n");
  put("/cg/memory/memory.stat",
      "total_cache 6000\ntotal_dirty 300\ntotal_writeback 200\ntotal_inactive_file 3000\n"
      "total_active_file 1000\ndirty 1\nwriteback 1\ninactive_file 5\nactive_file 5\n");
  ASSERT_TRUE(find("4:memory:/\n", version1_mounts("/")));
  EXPECT_EQ(memory().held, 5500U);
}

TEST_F(CgroupTest, AHiddenAncestorHoldsWhatTheTopOfTheMountDoes) {
  put("/cg/memory/job/memory.stat", "hierarchical_memory_limit 3000\n");
  put("/cg/memory/job/memory.usage_in_bytes", "100\n");
  put("/cg/memory/memory.usage_in_bytes", "2500\n");
  ASSERT_TRUE(find("4:memory:/pod/job\n", version1_mounts("/pod")));
  EXPECT_EQ(memory().room(), 500U);
  put("/cg/memory/job/memory.limit_in_bytes", "3000\n");  // the limit is the job's own after all
  EXPECT_EQ(memory().room(), 2900U);
}

TEST_F(CgroupTest, TheLevelWithTheLeastRoomCounts) {
  put("/cg/a/b/memory.max", "5000\n");
  put("/cg/a/b/memory.current", "1000\n");
  put("/cg/a/memory.max", "20000\n");
  put("/cg/a/memory.current", "19000\n");
  ASSERT_TRUE(find("0::/a/b\n", version2_mount("/")));
  EXPECT_EQ(memory().limit, 20000U);
  EXPECT_EQ(memory().held, 19000U);
  EXPECT_EQ(memory().lowest_limit, 5000U);
  put("/cg/a/memory.stat", "inactive_file 15000\n");
  EXPECT_EQ(memory().limit, 5000U);
  EXPECT_EQ(memory().held, 1000U);
}

// The kernel's counters are read at different times, and memory.high can be passed.
TEST_F(CgroupTest, CountersThatDisagreeDoNotWrapAround) {
  put("/cg/memory.high", "1000\n");
  put("/cg/memory.current", "1200\n");
  put("/cg/memory.stat", "active_file 10\nfile_dirty 50\n");
  ASSERT_TRUE(find("0::/\n", version2_mount("/")));
  EXPECT_EQ(memory().held, 1200U);
  EXPECT_EQ(memory().room(), 0U);
  put("/cg/memory.stat", "active_file 18446744073709551615\ninactive_file 2\n");
  EXPECT_EQ(memory().held, 0U);
}

TEST_F(CgroupTest, AReadingFollowsAMoveWithoutTheMountTable) {
  put("/cg/a/memory.max", "5000\n");
  ASSERT_TRUE(find("0::/\n", version2_mount("/")));
  put("/proc/self/mountinfo", "");
  put("/proc/self/cgroup", "0::/a\n");
  EXPECT_EQ(memory().limit, 5000U);
}

TEST_F(CgroupTest, OfSeveralMountsTheReadableOneThatShowsMostCounts) {
  put("/part/memory.max", "5000\n");
  const std::string part = version2_mount("/a/b", "/part");
  const std::string whole = version2_mount("/", "/whole");
  EXPECT_EQ(limit("0::/a/b\n", part + whole), 5000U);
  EXPECT_EQ(limit("0::/a/b\n", whole + part), 5000U);
  put("/whole/a/memory.max", "4000\n");
  EXPECT_EQ(limit("0::/a/b\n", part + whole), 4000U);
  EXPECT_EQ(limit("0::/a/b\n", whole + part), 4000U);
}

TEST_F(CgroupTest, TheUsualPlacesNeedNoMountTable) {
  const auto usual_limit = [this](const std::string& groups) {
    put("/proc/self/cgroup", groups);
    return group.find_in_usual_place(root.c_str()) ? memory().limit : SIZE_MAX;
  };
  EXPECT_EQ(usual_limit("0::/a/b\n"), SIZE_MAX);
  put("/sys/fs/cgroup/memory.max", "9000\n");
  put("/sys/fs/cgroup/a/b/memory.max", "5000\n");
  put("/sys/fs/cgroup/memory/memory.limit_in_bytes", "8000\n");
  put("/sys/fs/cgroup/memory/job/memory.limit_in_bytes", "4000\n");
  EXPECT_EQ(usual_limit("0::/a/b\n"), 5000U);
  EXPECT_EQ(usual_limit("0::/\n"), 9000U);
  EXPECT_EQ(usual_limit("0::/../outside\n"), SIZE_MAX);
  EXPECT_EQ(usual_limit("4:memory:/docker/ab\n0::/a/b\n"), 8000U);
  EXPECT_EQ(usual_limit("4:memory:/docker/ab/job\n"), 4000U);
}

TEST_F(CgroupTest, ProcessesAreCountedUpToABound) {
  ASSERT_TRUE(find("0::/a\n", version2_mount("/")));
  EXPECT_EQ(group.count_processes(10), 0U);
  put("/cg/a/cgroup.procs", "1\n0\n345\n");
  EXPECT_EQ(group.count_processes(10), 3U);
  EXPECT_EQ(group.count_processes(2), 2U);
}

TEST_F(CgroupTest, LineReaderSkipsOnlyTheLinesThatDoNotFit) {
  put("/lines", "a\n\n1234567\n12345678\nb\n12345678901234567890\nlast");
  char buffer[8];
  os::LineReader lines((root + "/lines").c_str(), buffer);
  std::string seen;
  for (std::string_view line; lines.next(line);) seen += std::string(line) + "|";
  EXPECT_EQ(seen, "a||1234567|b|last|");
}

}  // namespace
}  // namespace poolalloc::os
