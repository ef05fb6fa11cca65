// Makes each call of one kind fail in turn, each time in a new process: once alone, and once with
// all the calls after it. Usage: failing_calls KIND NODES
#include <pthread.h>
#include <sched.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <string_view>

#include "api/startup.hpp"
#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "reclaim/background.hpp"
#include "reclaim/reclaimer.hpp"
#include "stamped_heap.hpp"
#include "topology/table.hpp"

extern "C" decltype(poolalloc_system_call) __real_poolalloc_system_call;
extern "C" decltype(pthread_create) __real_pthread_create;

namespace faults {
namespace {

using poolalloc::kKiB;
using poolalloc::kMiB;

constexpr long kThreadCreation = -1;
constexpr int kNotReached = 3;  // the exit status of a run that made too few calls

struct Kind {
  std::string_view name;
  long number;
  int error;
  bool may_refuse_requests;
};

constexpr Kind kKinds[] = {
    {"mmap", SYS_mmap, ENOMEM, true},
    {"mremap", SYS_mremap, ENOMEM, false},
    {"munmap", SYS_munmap, ENOMEM, false},
    {"madvise", SYS_madvise, EINVAL, false},
    {"mbind", SYS_mbind, EPERM, false},
    {"membarrier", SYS_membarrier, EPERM, false},
    {"pthread_create", kThreadCreation, EAGAIN, false},
};

// Set before any thread exists.
Kind kind;
int first_failure = 0;
int last_failure = 0;
std::atomic<bool> armed{false};
std::atomic<int> calls{0};

bool should_fail(long number) {
  if (!armed || number != kind.number) return false;
  const int call = ++calls;
  return call >= first_failure && call <= last_failure;
}

cpu_set_t allowed;

// Moves to the first or the last CPU that is allowed.
void move_to_end(bool last) {
  int cpu = last ? CPU_SETSIZE - 1 : 0;
  while (!CPU_ISSET(cpu, &allowed)) cpu += last ? -1 : 1;
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  REQUIRE(sched_setaffinity(0, sizeof set, &set) == 0);
}

// The CPU that the caller is on becomes node 0, and all others node 1.
void pretend_two_nodes() {
  namespace topology = poolalloc::topology;
  const int here = sched_getcpu();
  const auto cpu = [](int id, int16_t node) {
    return topology::Cpu{static_cast<uint16_t>(id), node, 0, true, true};
  };
  std::vector<topology::Cpu> cpus = {cpu(here, 0), cpu(here + 1, 1)};
  for (int id = here + 2; id < CPU_SETSIZE; ++id) {
    if (CPU_ISSET(id, &allowed)) cpus.push_back(cpu(id, 1));
  }
  const auto* table = topology::build_table(cpus, {topology::Source::kHwloc, nullptr, nullptr});
  if (table != nullptr) topology::publish(*table);
}

void use_every_size(StampedHeap& heap) {
  heap.allocate(48, 3000);
  heap.allocate(1000, 300);
  heap.allocate_zeroed(20 * kKiB, 10);
  heap.allocate_zeroed(600 * kKiB, 2);
  heap.allocate_aligned(64, 4 * kMiB);
  heap.allocate(64);
  for (const size_t size : {100 * kKiB, 3 * kMiB, 140 * kMiB, 300 * kMiB, 150 * kMiB}) {
    heap.resize_last(size);
  }
  heap.free_some(2);
}

void on_another_cpu(StampedHeap& heap) {
  const auto work = [](void* argument) -> void* {
    move_to_end(true);
    use_every_size(*static_cast<StampedHeap*>(argument));
    return nullptr;
  };
  pthread_t thread;
  REQUIRE(__real_pthread_create(&thread, nullptr, work, &heap) == 0);
  REQUIRE(pthread_join(thread, nullptr) == 0);
}

int run_scenario(bool two_nodes) {
  alarm(60);
  StampedHeap heap;
  move_to_end(false);
  armed = true;

  use_every_size(heap);
  require_consistent_heap();
  if (two_nodes) pretend_two_nodes();
  poolalloc::api::before_thread_creation();
  if (kind.number == kThreadCreation) poolalloc::reclaim::request_thread_for_pools();
  on_another_cpu(heap);
  require_consistent_heap();
  for (int epoch = 0; epoch < 3; ++epoch) poolalloc::reclaim::run_epoch();
  require_consistent_heap();
  heap.free_some(2);
  poolalloc_release();
  // Pages that could not be returned must not pass for zeros.
  heap.allocate_zeroed(160 * kKiB, 40);
  use_every_size(heap);
  require_consistent_heap();
  REQUIRE(kind.may_refuse_requests || heap.refusals() == 0);

  // With the kernel well again, all works and nothing has been lost.
  armed = false;
  const size_t refusals = heap.refusals();
  use_every_size(heap);
  REQUIRE(heap.refusals() == refusals);
  heap.free_all();
  poolalloc_release();
  require_consistent_heap();
  REQUIRE(current_stats().in_use == 0);
  REQUIRE(current_stats().resident < kMiB);
  return calls >= first_failure ? 0 : kNotReached;
}

// Returns false if the scenario made fewer than `first` calls.
bool run_in_child(int first, int last, bool two_nodes) {
  first_failure = first;
  last_failure = last;
  const pid_t child = fork();
  if (child == 0) _exit(run_scenario(two_nodes));
  int status = 0;
  REQUIRE(waitpid(child, &status, 0) == child);
  if (WIFEXITED(status) && WEXITSTATUS(status) == kNotReached) return false;
  if (status != 0) fprintf(stderr, "with calls %d to %d failing\n", first, last);
  REQUIRE(status == 0);
  return true;
}

}  // namespace
}  // namespace faults

extern "C" long __wrap_poolalloc_system_call(long number, long a, long b, long c, long d, long e,
                                             long f) {
  if (faults::should_fail(number)) return -faults::kind.error;
  return __real_poolalloc_system_call(number, a, b, c, d, e, f);
}

extern "C" int __wrap_pthread_create(pthread_t* thread, const pthread_attr_t* attributes,
                                     void* (*start)(void*), void* argument) {
  if (faults::should_fail(faults::kThreadCreation)) return faults::kind.error;
  return __real_pthread_create(thread, attributes, start, argument);
}

int main(int count, char** arguments) {
  using namespace faults;
  REQUIRE(count == 3);
  for (const Kind& known : kKinds) {
    if (known.name == arguments[1]) kind = known;
  }
  REQUIRE(!kind.name.empty());
  const bool two_nodes = std::string_view(arguments[2]) == "2";
  REQUIRE(sched_getaffinity(0, sizeof allowed, &allowed) == 0);

  int call = 1;
  for (; run_in_child(call, call, two_nodes); ++call) run_in_child(call, INT32_MAX, two_nodes);
  printf("%s: each of %d calls failed in turn\n", arguments[1], call - 1);
  REQUIRE(call > 1);
}
