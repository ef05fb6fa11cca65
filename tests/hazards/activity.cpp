#include "hazards/activity.hpp"

#include <dirent.h>
#include <fcntl.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <utility>

#include "hazards/harness.hpp"
#include "stress/workload.hpp"

namespace poolalloc::hazards {
namespace {

std::atomic<uint64_t> next_seed{1};

}  // namespace

void churn(size_t operations) { stress::Workload(next_seed++).run(operations); }

void churn_small(size_t blocks) {
  stress::Random random(next_seed++);
  std::vector<stress::StampedBlock> held(blocks);
  for (stress::StampedBlock& block : held) block = stress::create_block(random.below(600), random);
  for (stress::StampedBlock& block : held) stress::destroy_block(block);
}

void churn_on_threads() {
  pthread_t threads[3];
  for (pthread_t& thread : threads) thread = start_thread([] { churn(); });
  for (const pthread_t thread : threads) join(thread);
}

pthread_t start_thread(void (*body)(), size_t stack_bytes) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  if (stack_bytes != 0) CHECK(pthread_attr_setstacksize(&attributes, stack_bytes) == 0);
  const auto call = [](void* function) -> void* {
    reinterpret_cast<void (*)()>(function)();
    return nullptr;
  };
  pthread_t thread{};
  CHECK(pthread_create(&thread, &attributes, call, reinterpret_cast<void*>(body)) == 0);
  pthread_attr_destroy(&attributes);
  return thread;
}

void join(pthread_t thread) { CHECK(pthread_join(thread, nullptr) == 0); }

Background::Background(size_t threads, void (*step)()) : step_(step), threads_(threads) {
  const auto repeat = [](void* argument) -> void* {
    auto& self = *static_cast<Background*>(argument);
    ++self.running_;
    while (!self.stop_) self.step_();
    return nullptr;
  };
  for (pthread_t& thread : threads_) CHECK(pthread_create(&thread, nullptr, repeat, this) == 0);
  CHECK(eventually([&] { return running_ == threads; }));
}

Background::~Background() {
  stop_ = true;
  for (const pthread_t thread : threads_) join(thread);
}

Pile::Pile(long bytes, size_t block_size) {
  for (long held = 0; held < bytes; held += static_cast<long>(block_size)) {
    void* block = malloc(block_size);
    CHECK(block != nullptr);
    memset(block, 0x5a, block_size);
    *static_cast<void**>(block) = std::exchange(top_, block);
  }
}

void Pile::release() {
  while (top_ != nullptr) free(std::exchange(top_, *static_cast<void**>(top_)));
}

void grow_until_reclaimer_runs() {
  const long threads_before = thread_count();
  constexpr long kBlock = 128 << 10;
  void* untouched[kBigHeap / kBlock];
  for (void*& block : untouched) CHECK((block = malloc(kBlock)) != nullptr);
  for (void* block : untouched) free(block);
  churn_small(1000);
  if (on_poolalloc() && threads_before == 1) CHECK(thread_count() == 2);
}

void check_idle_memory_returns(Pile& pile, long bytes) {
  const long full = resident_bytes();
  pile.release();
  if (on_poolalloc()) CHECK(eventually([&] { return resident_bytes() < full - bytes * 3 / 4; }));
}

void check_idle_memory_returns(long bytes) {
  Pile pile(bytes);
  check_idle_memory_returns(pile, bytes);
}

long status_field(const char* name, const char* path) {
  char text[8192] = "\n";
  const int file = open(path, O_RDONLY | O_CLOEXEC);
  CHECK(file >= 0 && read(file, text + 1, sizeof text - 2) > 0);
  close(file);
  char key[64];
  snprintf(key, sizeof key, "\n%s", name);
  const char* line = strstr(text, key);
  CHECK(line != nullptr);
  return strtol(line + strlen(key), nullptr, 10);
}

double seconds_now() {
  timespec time{};
  clock_gettime(CLOCK_MONOTONIC, &time);
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
}

std::vector<long> thread_ids_but_own() {
  std::vector<long> ids;
  DIR* tasks = opendir("/proc/self/task");
  CHECK(tasks != nullptr);
  while (const dirent* task = readdir(tasks)) {
    const long id = strtol(task->d_name, nullptr, 10);
    if (id != 0 && id != gettid()) ids.push_back(id);
  }
  closedir(tasks);
  return ids;
}

long thread_field(long thread_id, const char* name) {
  char path[64];
  snprintf(path, sizeof path, "/proc/self/task/%ld/status", thread_id);
  return status_field(name, path);
}

}  // namespace poolalloc::hazards
