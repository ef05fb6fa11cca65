#include "base/options.hpp"

#include <gtest/gtest.h>
#include <sys/mman.h>
#include <unistd.h>

#include <string>
#include <vector>

#include "base/bits.hpp"

namespace poolalloc {
namespace {

class OptionsTest : public testing::Test {
 protected:
  Options parse(std::vector<std::string> variables) {
    variables_ = std::move(variables);
    std::vector<const char*> environment(variables_.size() + 1);
    for (size_t i = 0; i < variables_.size(); ++i) environment[i] = variables_[i].c_str();
    const int log = memfd_create("errors", 0);
    const Options result = parse_options(environment.data(), log);
    errors.resize(4096);
    errors.resize(pread(log, errors.data(), errors.size(), 0));
    close(log);
    return result;
  }

  std::string errors;

 private:
  std::vector<std::string> variables_;
};

TEST_F(OptionsTest, DefaultsApplyInSilence) {
  const Options result = parse({"", "POOLALLOC", "POOLALLOCX_STATS=1", "X=POOLALLOC_STATS=1",
                                "POOLALLOC_THREAD=", "POOLALLOC_PROFILE= ", "POOLALLOC_EPOCH_MS"});
  EXPECT_TRUE(!result.stats && !result.check && result.thread && result.huge_pages);
  EXPECT_TRUE(result.topology && !result.memory_limit && result.profile == nullptr);
  EXPECT_EQ(result.epoch_ms, 1000U);
  EXPECT_EQ(errors, "");
  EXPECT_TRUE(parse_options(nullptr, -1).thread);  // environ is null after clearenv
}

TEST_F(OptionsTest, EverySwitchTakesTheUsualSpellings) {
  const std::pair<std::string, bool Options::*> switches[] = {
      {"POOLALLOC_STATS=", &Options::stats},
      {"POOLALLOC_THREAD=", &Options::thread},
      {"POOLALLOC_HUGE_PAGES=", &Options::huge_pages},
      {"POOLALLOC_TOPOLOGY=", &Options::topology},
      {"POOLALLOC_CHECK=", &Options::check}};
  for (const auto& [name, flag] : switches) {
    for (const char* on : {"1", "on", "TRUE", "Yes", "y", " 1 ", "\tOn\r\n"}) {
      EXPECT_TRUE(parse({name + on}).*flag && errors.empty()) << name << on;
    }
    for (const char* off : {"0", "OFF", "false", "no", "N", " 0"}) {
      EXPECT_TRUE(!(parse({name + off}).*flag) && errors.empty()) << name << off;
    }
  }
}

TEST_F(OptionsTest, Sizes) {
  const std::pair<std::string, size_t> sizes[] = {{"512M", 512 * kMiB},
                                                  {"2GiB", 2 * kGiB},
                                                  {"1.5g", 1536 * kMiB},
                                                  {"1048576", kMiB},
                                                  {" 64 mb ", 64 * kMiB},
                                                  {".25Gi", 256 * kMiB},
                                                  {"0.1k", 102},
                                                  {"3T", 3072 * kGiB},
                                                  {"100B", 100},
                                                  {"1.99999999999999999999999k", 2047},
                                                  {"18446744073709551615", SIZE_MAX},
                                                  {"0", 0},
                                                  {"Off", 0},
                                                  {"max", 0}};
  for (const auto& [text, bytes] : sizes) {
    EXPECT_TRUE(parse({"POOLALLOC_MEMORY_LIMIT=" + text}).memory_limit == bytes) << text;
    EXPECT_EQ(errors, "");
  }
  for (const std::string text : {"-1", "M", ".", "1.5", "1,5g", "12Q", "1GiBs", "1 2", "1e9", "50%",
                                 "16777216T", "18446744073709551616"}) {
    EXPECT_FALSE(parse({"POOLALLOC_MEMORY_LIMIT=" + text}).memory_limit) << text;
    EXPECT_EQ(errors, "poolalloc: ignoring POOLALLOC_MEMORY_LIMIT=" + text +
                          ": expected a size such as 512M, 2GiB, 1.5g or plain bytes, or 0 for "
                          "none\n");
  }
}

TEST_F(OptionsTest, ASmallLimitWithoutAUnitAppliesWithAWarning) {
  EXPECT_TRUE(parse({"POOLALLOC_MEMORY_LIMIT=512"}).memory_limit == 512U);
  EXPECT_EQ(errors,
            "poolalloc: POOLALLOC_MEMORY_LIMIT=512 is in bytes; write 512M for mebibytes, or 512B "
            "if bytes are meant\n");
}

TEST_F(OptionsTest, EpochLength) {
  EXPECT_EQ(parse({"POOLALLOC_EPOCH_MS= 1 "}).epoch_ms, 1U);
  EXPECT_EQ(parse({"POOLALLOC_EPOCH_MS=250ms"}).epoch_ms, 250U);
  EXPECT_EQ(parse({"POOLALLOC_EPOCH_MS=3600000"}).epoch_ms, 3'600'000U);
  for (const std::string text : {"0", "-5", "3600001", "4294967297", "2s", "1.5", "fast"}) {
    EXPECT_EQ(parse({"POOLALLOC_EPOCH_MS=" + text}).epoch_ms, 1000U);
    EXPECT_EQ(errors, "poolalloc: ignoring POOLALLOC_EPOCH_MS=" + text +
                          ": expected whole milliseconds from 1 to 3600000\n");
  }
}

TEST_F(OptionsTest, ProfileTakesAPathAndNotASwitch) {
  EXPECT_STREQ(parse({"POOLALLOC_PROFILE= /tmp/a=b c"}).profile, "/tmp/a=b c");
  EXPECT_TRUE(parse({"POOLALLOC_PROFILE=off"}).profile == nullptr && errors.empty());
  EXPECT_EQ(parse({"POOLALLOC_PROFILE=1"}).profile, nullptr);
  EXPECT_NE(errors.find("expected the path of a file"), std::string::npos);
}

TEST_F(OptionsTest, AWrongValueGetsOneLineAndSparesTheOthers) {
  const Options result = parse({"POOLALLOC_THREAD=o\nff", "POOLALLOC_STATS=1"});
  EXPECT_TRUE(result.thread && result.stats);
  EXPECT_EQ(errors,
            "poolalloc: ignoring POOLALLOC_THREAD=o?ff: expected 1, on, true, yes, 0, off, false "
            "or no\n");
  parse({"POOLALLOC_THREAD=" + std::string(100'000, 'x')});
  EXPECT_LT(errors.size(), 200U);
}

TEST_F(OptionsTest, AnUnknownNameGetsTheListOfOptions) {
  for (const std::string name : {"POOLALLOC_STAT", "POOLALLOC_STATSS", "POOLALLOC_"}) {
    EXPECT_FALSE(parse({name + "=1"}).stats);
    EXPECT_EQ(errors, "poolalloc: ignoring " + name +
                          ": unknown option; the options are POOLALLOC_STATS, POOLALLOC_THREAD, "
                          "POOLALLOC_EPOCH_MS, POOLALLOC_MEMORY_LIMIT, POOLALLOC_HUGE_PAGES, "
                          "POOLALLOC_TOPOLOGY, POOLALLOC_CHECK, POOLALLOC_PROFILE\n");
  }
}

TEST_F(OptionsTest, TheFirstOfTwoSettingsCounts) {
  EXPECT_EQ(parse({"POOLALLOC_EPOCH_MS=5", "POOLALLOC_EPOCH_MS=6"}).epoch_ms, 5U);
}

}  // namespace
}  // namespace poolalloc
