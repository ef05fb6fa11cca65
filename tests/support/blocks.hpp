// A fixture for tests of the whole allocator beside glibc's, with no reclaimer thread.
#pragma once

#include <gtest/gtest.h>
#include <sched.h>

#include <vector>

#include "api/allocate.hpp"
#include "api/startup.hpp"
#include "base/options.hpp"
#include "cache/chains.hpp"
#include "cache/private_cache.hpp"
#include "cache/thread_state.hpp"
#include "reclaim/clock.hpp"
#include "stats/census.hpp"
#include "stats/verify.hpp"

namespace poolalloc::test {

class WholeAllocator : public testing::Test {
 protected:
  WholeAllocator() {
    api::ensure_started();
    options.thread = false;
    reclaim::set_clock([] { return time_.load(); });
    sched_getaffinity(0, sizeof allowed_, &allowed_);
    move_to_cpu(0);
    // Past the calls in which a thread is new.
    cache::thread_state.slow_paths += policy::kFirstCalls + 1;
    api::release_memory();
  }

  ~WholeAllocator() override { sched_setaffinity(0, sizeof allowed_, &allowed_); }

  void TearDown() override { EXPECT_STREQ(stats::verify(), nullptr); }

  // The only way that time passes.
  static void advance_epochs(uint64_t count) {
    time_ += count * options.epoch_ms * os::kMillisecond;
  }

  // Moves the calling thread to the nth CPU that the test may use. False if there is none.
  bool move_to_cpu(int nth) const {
    for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
      if (!CPU_ISSET(cpu, &allowed_) || nth-- != 0) continue;
      cpu_set_t one;
      CPU_ZERO(&one);
      CPU_SET(cpu, &one);
      return sched_setaffinity(0, sizeof one, &one) == 0;
    }
    return false;
  }

  int cpu_count() const { return CPU_COUNT(&allowed_); }

  static std::vector<void*> allocate(size_t count, size_t size) {
    std::vector<void*> blocks(count);
    for (void*& block : blocks) block = api::allocate(size);
    return blocks;
  }

  static void deallocate(const std::vector<void*>& blocks) {
    for (void* block : blocks) api::deallocate(block);
  }

  // Sends all private lists to the chains, as victims. One caller at a time.
  static void take_lists() {
    for (auto* owner = cache::first_cache(); owner != nullptr; owner = owner->next) owner->ask();
    cache::PrivateCache::Fences fences;
    for (auto* owner = cache::first_cache(); owner != nullptr; owner = owner->next) {
      owner->take(fences);
    }
  }

  static void drain_all() {
    take_lists();
    for (heap::SizeClass c = heap::kFirstClass; c < heap::kClassEnd; ++c) cache::drop_chains(c);
  }

  static stats::Census census() {
    stats::Census result;
    stats::take_census(result);
    return result;
  }

 private:
  static inline std::atomic<os::Nanoseconds> time_{1};
  cpu_set_t allowed_;
};

}  // namespace poolalloc::test
