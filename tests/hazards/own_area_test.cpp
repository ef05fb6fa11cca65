// The rseq area that poolalloc registers where libc has none. With a libc that has, these cases
// show that its area is used in the same places.
#include <sys/syscall.h>

#include <cerrno>
#include <climits>
#include <cstdint>
#include <cstdlib>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

extern "C" long unseen_system_call(long number, const void* area, long, long, long, long, long);

namespace poolalloc::hazards {
namespace {

std::atomic<long> ended;

// The kernel writes to the area whenever a thread gets its CPU back, and kills the process if the
// area is gone. With many threads on one CPU that happens all the time.
void run_detached(long threads, void (*body)()) {
  constexpr long kAtOnce = 20;
  pin_to_cpu(0);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  pthread_attr_setstacksize(&attributes, 128 << 10);
  const auto call = [](void* function) -> void* {
    reinterpret_cast<void (*)()>(function)();
    return nullptr;
  };
  long warm_bytes = 0;
  long warm_space = 0;
  for (long started = 0; started < threads; ++started) {
    while (started - ended >= kAtOnce) usleep(50);
    if (started == 1000) {
      warm_bytes = resident_bytes();
      warm_space = status_field("VmSize:") * 1024;
    }
    pthread_t thread{};
    CHECK(pthread_create(&thread, &attributes, call, reinterpret_cast<void*>(body)) == 0);
  }
  CHECK(eventually([&] { return ended == threads && thread_count() <= 2; }));
  CHECK_AT_MOST(resident_bytes() - warm_bytes, 3 * kMiB);
  CHECK_AT_MOST(status_field("VmSize:") * 1024 - warm_space, 16 * kMiB);
}

// Enough to reach the slow path, which is where a thread is registered.
void allocate_and_end() {
  churn_small(4);
  CHECK(has_rseq() == expects_rseq());
  ++ended;
}

PROMISE(nothing_is_left_behind_in_50000_threads) { run_detached(50000, allocate_and_end); }

pthread_key_t destructor_key;

// A thread that is registered this late must still be unregistered.
PROMISE(detached_thread_first_allocates_in_its_last_destructor) {
  churn_on_threads();
  const auto destructor = [](void* value) {
    const auto round = reinterpret_cast<uintptr_t>(value);
    if (round == PTHREAD_DESTRUCTOR_ITERATIONS) return allocate_and_end();
    pthread_setspecific(destructor_key, reinterpret_cast<void*>(round + 1));
  };
  CHECK(pthread_key_create(&destructor_key, destructor) == 0);
  run_detached(10000, [] { pthread_setspecific(destructor_key, reinterpret_cast<void*>(1)); });
}

struct alignas(32) ForeignArea {
  uint32_t words[8] = {0, UINT32_MAX};
};
constexpr uint32_t kForeignSignature = 0x12345678;

bool register_foreign(ForeignArea& area, int flags = 0) {
  // The first call of our hook on `syscall` may allocate.
  return unseen_system_call(SYS_rseq, &area, sizeof area, flags, kForeignSignature, 0, 0) == 0;
}

// The kernel would kill the thread if it met one of our sections under another's signature.
HAZARD(thread_has_registered_an_area_of_its_own) {
  const Background allocating(2, [] { churn_small(); });
  join(start_thread([] {
    static ForeignArea area;
    if (!register_foreign(area)) skip("libc has registered an area, or the kernel refuses");
    churn(20000);
    const pid_t child = vfork();  // NOLINT(clang-analyzer-security.insecureAPI.vfork)
    if (child == 0) _exit(0);
    await_child(child);
    CHECK(register_foreign(area, 1));
  }));
}

bool registered_early;

BEFORE_LIBRARIES(program_registers_an_area_first) {
  static ForeignArea area;
  registered_early = register_foreign(area);
}
HAZARD(program_registers_an_area_first) {
  if (!registered_early) skip("an area was registered before the program ran, or none can be");
  expect_no_rseq();
  churn();
  churn_on_threads();
}

// The child's registration would be noted in its parent's thread-local data.
PROMISE(vfork_child_allocates_before_its_parent_has) {
  join(start_thread([] {
    const pid_t child = vfork();  // NOLINT(clang-analyzer-security.insecureAPI.vfork)
    if (child == 0) {
      churn_small();  // NOLINT(clang-analyzer-unix.Vfork): shells do this
      _exit(0);
    }
    await_child(child);
    allocate_and_end();
  }));
}

PROMISE(last_of_several_tunables_counts) {
  relaunch({"GLIBC_TUNABLES=glibc.pthread.rseq=1:glibc.malloc.check=0:glibc.pthread.rseq=0"});
  expect_no_rseq();
  join(start_thread(allocate_and_end));
}

}  // namespace
}  // namespace poolalloc::hazards
