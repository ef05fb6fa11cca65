#include <alloca.h>
#include <execinfo.h>
#include <gtest/gtest.h>
#include <pthread.h>
#include <ucontext.h>

#include <csignal>
#include <vector>

#include "profile/sampler.hpp"
#include "profile/stack.hpp"

namespace poolalloc::profile {
namespace {

constexpr size_t kWindow = Sampler::kWindow;

size_t weigh(Sampler& sampler, size_t size) { return sampler.skip(size) ? 0 : sampler.weigh(size); }

Sampler make_sampler(uint64_t seed) {
  Sampler sampler;
  sampler.seed(seed * 0x9e3779b97f4a7c15U);
  return sampler;
}

TEST(Sampler, ARunOfAllocationsIsOffByLessThanAWindow) {
  for (const size_t size : {size_t{16}, size_t{1000}, kWindow - 1, kWindow, 3 * kWindow + 1}) {
    Sampler sampler = make_sampler(size);
    size_t truth = 0;
    size_t estimate = 0;
    for (; truth < 50 * kWindow; truth += size) estimate += weigh(sampler, size);
    EXPECT_NEAR(estimate, truth, kWindow) << size;
  }
}

TEST(Sampler, APatternWithTheWindowsPeriodIsNotMisjudged) {
  const size_t sizes[] = {kWindow / 16, 7 * kWindow, kWindow / 16 * 15};
  constexpr size_t kRounds = 100'000;
  Sampler sampler = make_sampler(1);
  size_t estimates[3] = {};
  for (size_t i = 0; i < 3 * kRounds; ++i) estimates[i % 3] += weigh(sampler, sizes[i % 3]);
  for (size_t i = 0; i < 3; ++i) EXPECT_NEAR(1.0 * estimates[i] / sizes[i] / kRounds, 1, 0.05);
}

TEST(Sampler, ThreadsThatAllocateLittleCountInFull) {
  constexpr size_t kThreads = 100'000;
  size_t estimate = 0;
  for (size_t thread = 0; thread < kThreads; ++thread) {
    Sampler sampler = make_sampler(thread);
    estimate += weigh(sampler, kWindow / 10);
  }
  EXPECT_NEAR(10.0 * estimate / kWindow / kThreads, 1, 0.05);
}

std::vector<uintptr_t> ours;
std::vector<uintptr_t> libgccs;

// Both lists start with the caller of this function.
[[gnu::noinline]] void capture() {
  uintptr_t frames[100];
  ours.assign(frames + 1, frames + capture_stack(frames));
  void* pointers[100];
  const int count = backtrace(pointers, 100);
  libgccs.clear();
  // A sanitizer's wrapper of backtrace adds a frame.
  for (int i = 0; i < count; ++i) {
    if (pointers[i] == __builtin_return_address(0) || !libgccs.empty()) {
      libgccs.push_back(address_of(pointers[i]));
    }
  }
}

void keep(const void* pointer) { asm volatile("" : : "r"(pointer) : "memory"); }

template <size_t kBytes, size_t kAlignment>
[[gnu::noinline]] void with_frame(size_t extra, void (*next)()) {
  alignas(kAlignment) char fixed[kBytes];
  keep(extra != 0 ? alloca(extra) : nullptr);
  next();
  keep(fixed);
}

class Stack : public testing::Test {
  void SetUp() override { ours.clear(); }
};

TEST_F(Stack, MatchesLibgccThroughLargeRealignedAndGrowingFrames) {
  static volatile size_t extra = 5000;
  for (const char* rules : {"found", "remembered"}) {
    with_frame<100'000, 16>(0, [] { with_frame<64, 256>(extra, capture); });
    EXPECT_GT(ours.size(), 6U) << rules;
    EXPECT_EQ(ours, libgccs) << rules;
  }
}

TEST_F(Stack, MatchesLibgccThroughLibcOnAnotherThread) {
  const auto sort = [](void*) -> void* {
    int numbers[16] = {};
    qsort(numbers, 16, sizeof(int), [](const void*, const void*) {
      capture();
      return 0;
    });
    return nullptr;
  };
  pthread_t thread;
  ASSERT_EQ(pthread_create(&thread, nullptr, sort, nullptr), 0);
  pthread_join(thread, nullptr);
  EXPECT_GT(ours.size(), 3U);
  EXPECT_EQ(ours, libgccs);
}

TEST_F(Stack, StopsAtTheEndOfTheBuffer) {
  uintptr_t frames[3] = {};
  EXPECT_EQ(capture_stack({frames, 2}), 2U);
  EXPECT_TRUE(frames[1] != 0 && frames[2] == 0);
}

TEST_F(Stack, EndsAtTheStartOfACoroutine) {
  std::vector<char> stack(256 * kKiB);
  ucontext_t home;
  ucontext_t coroutine;
  getcontext(&coroutine);
  coroutine.uc_stack = {stack.data(), 0, stack.size()};
  coroutine.uc_link = &home;
  makecontext(
      &coroutine, [] { with_frame<64, 16>(0, capture); }, 0);
  swapcontext(&home, &coroutine);
  ASSERT_TRUE(!ours.empty() && ours.size() < 5) << ours.size();
  EXPECT_EQ(ours[0], libgccs[0]);
}

#if defined(__x86_64__)

TEST_F(Stack, MatchesLibgccThroughASignalHandlerOnItsOwnStack) {
  std::vector<char> memory(256 * kKiB);
  const stack_t stack{memory.data(), 0, memory.size()};
  stack_t before;
  ASSERT_EQ(sigaltstack(&stack, &before), 0);
  struct sigaction action {};
  action.sa_handler = [](int) { with_frame<64, 16>(0, capture); };
  action.sa_flags = SA_ONSTACK | SA_RESETHAND;
  sigaction(SIGUSR1, &action, nullptr);
  raise(SIGUSR1);
  sigaltstack(&before, nullptr);
  EXPECT_GT(ours.size(), 6U);
  EXPECT_EQ(ours, libgccs);
}

// Calls `next` under a table that puts the caller's frame where nothing can be mapped.
extern "C" void call_with_wrong_table(void (*next)());
asm(R"(
  .pushsection .text
call_with_wrong_table:
  .cfi_startproc
  push %rbp
  .cfi_def_cfa %rbp, 16
  movabs $0x4000000000000000, %rbp
  call *%rdi
  pop %rbp
  ret
  .cfi_endproc
  .popsection
)");

TEST_F(Stack, AWrongTableEndsTheStackAndNotTheProcess) {
  call_with_wrong_table([] {
    uintptr_t frames[100];
    ours.assign(frames, frames + capture_stack(frames));
  });
  EXPECT_TRUE(ours.size() == 2 || ours.size() == 3) << ours.size();
}

#endif

}  // namespace
}  // namespace poolalloc::profile
