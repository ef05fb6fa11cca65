#include "base/lock.hpp"

#include <gtest/gtest.h>
#include <pthread.h>
#include <sys/mman.h>

#include "base/bits.hpp"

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

}  // namespace
}  // namespace poolalloc
