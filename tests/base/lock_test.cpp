#include "base/lock.hpp"

#include <gtest/gtest.h>
#include <pthread.h>
#include <sys/mman.h>

#include <fstream>
#include <thread>
#include <vector>

#include "base/bits.hpp"
#include "os/memory.hpp"

namespace poolalloc {
namespace {

// glibc puts a thread's control block at the top of its stack.
void run_on_stack(char* stack, void* (*body)(void*), void* argument) {
  ASSERT_EQ(mprotect(stack, kMiB, PROT_READ | PROT_WRITE), 0);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstack(&attributes, stack, kMiB);
  pthread_t thread{};
  ASSERT_EQ(pthread_create(&thread, &attributes, body, argument), 0);
  pthread_join(thread, nullptr);
  pthread_attr_destroy(&attributes);
}

// Any id of 32 bits is shared by two live threads sooner or later.
TEST(Lock, TellsApartThreadsThatAgreeInTheLow32Bits) {
  constexpr size_t kApart = 4 * kGiB;
  auto* stacks = static_cast<char*>(
      mmap(nullptr, kApart + kMiB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  ASSERT_NE(stacks, MAP_FAILED);
  static Lock lock;
  const auto holder = [](void* other_stack) -> void* {
    const Guard first(lock);
    const Guard again(lock);
    const auto intruder = [](void*) -> void* {
      EXPECT_FALSE(lock.held_by_caller());
      EXPECT_FALSE(lock.try_lock());
      return nullptr;
    };
    run_on_stack(static_cast<char*>(other_stack), intruder, nullptr);
    return nullptr;
  };
  run_on_stack(stacks, holder, stacks + kApart);
  EXPECT_TRUE(lock.try_lock());
  lock.unlock();
  munmap(stacks, kApart + kMiB);
}

bool become_real_time(int priority) {
  const sched_param parameter = {priority};
  return pthread_setschedparam(pthread_self(), SCHED_FIFO, &parameter) == 0;
}

bool may_be_real_time() {
  bool may = false;
  std::thread([&] { may = become_real_time(1); }).join();
  return may;
}

// The holder's effective priority, as the kernel shows it, is negative only while it is lent one.
TEST(Lock, ARealTimeWaiterLendsTheHolderItsPriority) {
  if (!may_be_real_time()) GTEST_SKIP() << "real-time scheduling is not permitted";
  Lock::learn_thread_id();
  const auto priority = [] {
    std::ifstream status("/proc/thread-self/stat");
    std::string field;
    for (int i = 0; i < 18; ++i) status >> field;
    return std::stoi(field);
  };
  static Lock lock;
  lock.lock();
  std::thread waiter([] {
    become_real_time(1);
    const Guard guard(lock);
    EXPECT_TRUE(lock.held_by_caller());
  });
  for (int i = 0; i < 5000 && priority() >= 0; ++i) usleep(1000);
  EXPECT_LT(priority(), 0);
  lock.unlock();
  waiter.join();
  EXPECT_GE(priority(), 0);
}

TEST(Lock, ExcludesAmongSleepersAndLenders) {
  Lock::learn_thread_id();
  static Lock lock;
  int counter = 0;
  std::vector<std::thread> threads;
  for (int id = 0; id < 6; ++id) {
    threads.emplace_back([&, id] {
      if (id % 3 == 0) become_real_time(1);
      for (int round = 0; round < 2000; ++round) {
        const Guard guard(lock);
        const int seen = counter;
        if (round % 8 == 0) usleep(1);
        counter = seen + 1;
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
  EXPECT_EQ(counter, 6 * 2000);
}

TEST(Lock, AssertionsCheckThatOneIsHeldBriefly) {
  if (!kAssertions) GTEST_SKIP() << "this build has no assertions";
  static Lock first;
  static Lock second;
  const BriefGuard guard(first);
  EXPECT_DEATH(const BriefGuard another(second), "assertion failed");
  EXPECT_DEATH(os::map(kMiB), "assertion failed");
}

}  // namespace
}  // namespace poolalloc
