// A pre-fork server whose workers take turns at big requests, for a cgroup of 128 MiB. The next
// request starts as soon as the last has freed its blocks. Fails if the kernel kills a process.
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <csignal>

#include "harness/harness.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kMostWorkers = 16;

struct Load {
  size_t workers;
  size_t at_once;
  size_t request_mib;
  size_t requests;
  size_t shared_mib = 0;  // which is in nobody's heap
};

struct Turns {
  std::array<sem_t, kMostWorkers> begin;
  sem_t done;
};

void* map_shared(size_t bytes) {
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                      MAP_SHARED | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
  if (memory == MAP_FAILED) fail("out of memory");
  return memory;
}

[[noreturn]] void work(sem_t& begin, sem_t& done, size_t bytes) {
  Random random(getpid());
  for (;;) {
    if (sem_wait(&begin) != 0) continue;
    // glibc must survive, so its caches must pin no block late in the burst: none is small enough
    // for a fast bin, and the sizes fill whole bins, of which a rare one would stay open long.
    BlockQueue blocks;
    for (size_t left = bytes / 600; left > 0; --left) blocks.allocate(random.between(201, 1000));
    blocks.free_all();
    sem_post(&done);
  }
}

// Returns false if a worker has died.
bool await(sem_t& done) {
  while (waitpid(-1, nullptr, WNOHANG) == 0) {
    timespec limit{};
    clock_gettime(CLOCK_REALTIME, &limit);
    ++limit.tv_sec;
    if (sem_timedwait(&done, &limit) == 0) return true;
  }
  return false;
}

void serve(const Load& load) {
  Turns& turns = *static_cast<Turns*>(map_shared(sizeof(Turns) + load.shared_mib * kMiB));
  sem_init(&turns.done, 1, 0);
  Random random(1);
  allocate_mixed(4 * kMiB, random);  // the application
  std::array<pid_t, kMostWorkers> workers{};
  for (size_t index = 0; index < load.workers; ++index) {
    sem_init(&turns.begin[index], 1, 0);
    workers[index] = start_child();
    if (workers[index] == 0) work(turns.begin[index], turns.done, load.request_mib * kMiB);
  }
  bool alive = true;
  for (size_t request = 0; alive && request < load.requests + load.at_once; ++request) {
    if (request >= load.at_once) alive = await(turns.done);
    if (request < load.requests) sem_post(&turns.begin[request % load.workers]);
  }
  for (const pid_t worker : std::span(workers).first(load.workers)) kill(worker, SIGTERM);
  for (int status = 0; wait(&status) > 0;) alive = alive && status == SIGTERM;
  if (!alive) fail("a worker was killed");
}

constexpr auto kCases = std::to_array<Workload>({
    {"4-alone", "4 workers, one at a time, use 90 MiB",
     [] {
       serve({4, 1, 90, 6});
     }},
    {"4-in-pairs", "4 workers, two at a time, use 45 MiB each",
     [] {
       serve({4, 2, 45, 8});
     }},
    {"16-in-fours", "16 workers, four at a time, use 20 MiB each",
     [] {
       serve({16, 4, 20, 20});
     }},
    {"16-beside-shared", "16 workers, one at a time, use 20 MiB beside 64 MiB of shared memory",
     [] {
       serve({16, 1, 20, 20, 64});
     }},
    {"too-much", "One worker uses 160 MiB",
     [] {
       serve({1, 1, 160, 1});
     }},
});

}  // namespace
}  // namespace poolalloc::bench

int main(int count, char** words) {
  return poolalloc::bench::run_named({words, static_cast<size_t>(count)}, poolalloc::bench::kCases);
}
