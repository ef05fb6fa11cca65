#include "os/page_facts.hpp"

#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

namespace poolalloc::os {
namespace {

class Settings : public testing::Test {
 protected:
  ~Settings() override { std::filesystem::remove_all(root_); }

  void set(const std::string& size, const char* modes) const {
    const std::filesystem::path folder = root_ + "/sys/kernel/mm/transparent_hugepage/" + size;
    std::filesystem::create_directories(folder);
    std::ofstream(folder / "enabled") << modes << "\n";
  }

  std::pair<bool, bool> read() const {
    const HugePageSettings settings =
        read_huge_page_settings(root_.c_str()).value_or(HugePageSettings{});
    return {settings.full_size, settings.smaller_sizes};
  }

  std::string root_ = testing::TempDir() + "page_facts." + std::to_string(getpid());
};

TEST_F(Settings, AKernelWithOneSizeIsTakenAtItsWord) {
  EXPECT_FALSE(read_huge_page_settings(root_.c_str()));
  set("", "always [madvise] never");
  EXPECT_EQ(read(), std::pair(true, false));
  set("", "always madvise [never]");
  EXPECT_EQ(read(), std::pair(false, false));
}

TEST_F(Settings, EachSizeOverridesTheGeneralSettingUnlessItInherits) {
  set("", "[always] madvise never");
  set("hugepages-2048kB", "always inherit madvise [never]");
  set("hugepages-64kB", "always [inherit] madvise never");
  EXPECT_EQ(read(), std::pair(false, true));
  set("", "always madvise [never]");
  set("hugepages-2048kB", "always inherit [madvise] never");
  EXPECT_EQ(read(), std::pair(true, false));
}

}  // namespace
}  // namespace poolalloc::os
