// What the cases do to the allocator, and how they watch the result.
#pragma once

#include <pthread.h>
#include <unistd.h>

#include <atomic>
#include <cstddef>
#include <vector>

namespace poolalloc::hazards {

constexpr long kMiB = 1 << 20;
// More than the heap size at which a single-threaded process gets the reclaimer's thread.
constexpr long kBigHeap = 80 * kMiB;

// Allocates, checks and frees stamped blocks of all sizes.
void churn(size_t operations = 2000);
// The same with small blocks only, where memory or time is short.
void churn_small(size_t blocks = 64);
// churn() on several new threads at once.
void churn_on_threads();

pthread_t start_thread(void (*body)(), size_t stack_bytes = 0);
void join(pthread_t thread);

// Threads that call `step` again and again for as long as this object lives.
class Background {
 public:
  Background(size_t threads, void (*step)());
  ~Background();

 private:
  void (*step_)();
  std::atomic<bool> stop_{false};
  std::atomic<size_t> running_{0};
  std::vector<pthread_t> threads_;
};

// Small blocks, all resident.
class Pile {
 public:
  explicit Pile(long bytes, size_t block_size = 1000);
  Pile(const Pile&) = delete;
  ~Pile() { release(); }
  void release();

 private:
  void* top_ = nullptr;
};

// Grows the heap until poolalloc runs its thread, and leaves that thread work for some epochs.
void grow_until_reclaimer_runs();
// Frees a pile and makes no further allocator call. On poolalloc, most of it must then go back.
void check_idle_memory_returns(Pile& pile, long bytes);
void check_idle_memory_returns(long bytes = kBigHeap);

// These do not allocate. `name` is the start of a line in a status file, such as "VmRSS:".
long status_field(const char* name, const char* path = "/proc/self/status");
inline long resident_bytes() { return status_field("RssAnon:") * 1024; }
inline long thread_count() { return status_field("Threads:"); }
long thread_field(long thread_id, const char* name);
double seconds_now();

std::vector<long> thread_ids_but_own();

// Polls, with a deadline that only a fault should reach.
template <typename Condition>
bool eventually(const Condition& condition) {
  const double deadline = seconds_now() + 20;
  while (!condition()) {
    if (seconds_now() > deadline) return false;
    usleep(2000);
  }
  return true;
}

}  // namespace poolalloc::hazards
