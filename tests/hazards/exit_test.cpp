// Allocation while a thread or the process ends.
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "hazards/activity.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

pthread_key_t key;
std::atomic<long> last_rounds;

// The key's value counts the rounds of destructors. After the last, nothing can clean up.
void on_thread_exit(void* value) {
  const auto round = reinterpret_cast<uintptr_t>(value);
  if (round < PTHREAD_DESTRUCTOR_ITERATIONS) {
    pthread_setspecific(key, reinterpret_cast<void*>(round + 1));
    return;
  }
  churn_small(8);
  ++last_rounds;
}

void arm_destructor() { CHECK(pthread_setspecific(key, reinterpret_cast<void*>(1)) == 0); }

struct AllocatesAtExit {
  ~AllocatesAtExit() { churn_small(4); }
};

void check_no_growth(long threads, void (*body)()) {
  churn_on_threads();  // any key of the allocator now precedes ours, and its destructor runs first
  CHECK(pthread_key_create(&key, on_thread_exit) == 0);
  constexpr long kAtOnce = 10;
  long warm = 0;
  for (long started = 0; started < threads; started += kAtOnce) {
    if (started == 500) warm = resident_bytes();
    pthread_t group[kAtOnce];
    for (pthread_t& thread : group) thread = start_thread(body, 128 << 10);
    for (const pthread_t thread : group) join(thread);
  }
  CHECK(last_rounds == threads);
  CHECK_AT_MOST(resident_bytes() - warm, 3 * kMiB);
}

HAZARD(destructors_allocate_in_50000_threads) {
  check_no_growth(50000, [] {
    thread_local const AllocatesAtExit object;
    arm_destructor();
    CHECK(strerror(-1) != nullptr);  // glibc frees this text after all destructors have run
  });
}

HAZARD(first_allocation_of_a_thread_is_in_its_last_destructor) {
  check_no_growth(5000, arm_destructor);
}

// exit flushes streams last of all, after the destructors of every library.
HAZARD(allocation_after_exit_began) {
  int steps[2];
  CHECK(pipe(steps) == 0);
  static const int report = steps[1];
  in_child([] {
    grow_until_reclaimer_runs();
    const auto flush = [](void* /*cookie*/, const char* text, size_t length) {
      churn();
      churn_on_threads();
      return write(report, text, length);
    };
    static FILE* const stream = fopencookie(nullptr, "w", {nullptr, flush, nullptr, nullptr});
    atexit([] {
      churn();
      fputs("done", stream);
    });
    exit(0);
  });
  close(report);
  char text[8] = "";
  CHECK(read(steps[0], text, sizeof text - 1) > 0 && strcmp(text, "done") == 0);
}

HAZARD(exit_while_threads_allocate) {
  relaunch({"POOLALLOC_EPOCH_MS=1"});
  for (int i = 0; i < 5; ++i) {
    in_child([] {
      grow_until_reclaimer_runs();
      const Background allocating(3, [] { churn(); });
      exit(0);
    });
  }
}

}  // namespace
}  // namespace poolalloc::hazards
