// The first allocation, from awkward places and in bare surroundings.
#include <fcntl.h>
#include <sys/resource.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "stress/loaded_allocator.hpp"

namespace poolalloc::hazards {
namespace {

void use_everything() {
  churn();
  churn_on_threads();
  in_child([] { churn(); });
}

char* early_block;

BEFORE_LIBRARIES(first_allocation_in_preinit_array) { early_block = strdup("early"); }
HAZARD(first_allocation_in_preinit_array) {
  use_everything();
  CHECK(strcmp(early_block, "early") == 0);
  free(early_block);
}

// glibc has not set `environ` at that point.
BEFORE_LIBRARIES(options_apply_after_an_early_allocation) { free(malloc(1)); }
PROMISE(options_apply_after_an_early_allocation) {
  relaunch({"POOLALLOC_MEMORY_LIMIT=777M"});
  poolalloc_stats stats{};
  CHECK(poolalloc_get_stats(&stats, sizeof stats) == 0 && stats.limit == 777 * kMiB);
}

// glibc has static room for a few dozen entries. For more it allocates, with the list locked.
constexpr int kRegistrations = 100;
int calls;

BEFORE_LIBRARIES(first_allocation_inside_atexit) {
  CHECK(atexit([] { CHECK(calls == kRegistrations); }) == 0);
  for (int i = 0; i < kRegistrations; ++i) CHECK(atexit([] { ++calls; }) == 0);
}
HAZARD(first_allocation_inside_atexit) { use_everything(); }

BEFORE_LIBRARIES(first_allocation_inside_pthread_atfork) {
  for (int i = 0; i < kRegistrations; ++i) {
    CHECK(pthread_atfork([] { ++calls; }, nullptr, nullptr) == 0);
  }
}
HAZARD(first_allocation_inside_pthread_atfork) {
  use_everything();
  CHECK(calls == kRegistrations);
}

// Setting a key beyond the first 32 allocates.
pthread_key_t last_key;

BEFORE_LIBRARIES(first_allocation_after_40_keys) {
  for (int i = 0; i < 40; ++i) CHECK(pthread_key_create(&last_key, free) == 0);
}
HAZARD(first_allocation_after_40_keys) {
  join(start_thread([] {
    CHECK(pthread_setspecific(last_key, &calls) == 0);
    churn();
    CHECK(pthread_getspecific(last_key) == &calls);
    CHECK(pthread_setspecific(last_key, malloc(10)) == 0);
  }));
  use_everything();
}

BEFORE_LIBRARIES(no_key_is_left) {
  while (pthread_key_create(&last_key, nullptr) == 0) continue;
}
HAZARD(no_key_is_left) { use_everything(); }

void run_with_shim(bool shim_first) {
  const char* preloaded = getenv("LD_PRELOAD");
  const std::string ours = preloaded != nullptr ? preloaded : "";
  const std::string list = shim_first ? ALLOCATING_SHIM ":" + ours : ours + ":" ALLOCATING_SHIM;
  relaunch({("LD_PRELOAD=" + list).c_str()});
  CHECK(getenv("SHIM_IS_LOADED") != nullptr);
  use_everything();
  check_idle_memory_returns();
}

HAZARD(allocating_shim_comes_first) { run_with_shim(true); }
HAZARD(allocating_shim_comes_last) { run_with_shim(false); }

HAZARD(no_sys_and_no_proc) {
  if (!relaunched()) {
    hide_folder("/sys");
    hide_folder("/proc");
  }
  relaunch();
  CHECK(access("/proc/self", F_OK) != 0 && access("/sys/devices", F_OK) != 0);
  use_everything();
  Pile(kBigHeap).release();
}

BEFORE_LIBRARIES(no_free_descriptor) {
  const rlimit none{0, 0};
  CHECK(setrlimit(RLIMIT_NOFILE, &none) == 0);
}
HAZARD(no_free_descriptor) {
  CHECK(open("/dev/null", O_RDONLY) < 0 && errno == EMFILE);
  use_everything();
  Pile(kBigHeap).release();
}

// A daemon closes all descriptors and relies on the numbers that it gets afterwards.
HAZARD(all_descriptors_closed) {
  in_child([] {
    for (int descriptor = 0; descriptor < 1024; ++descriptor) close(descriptor);
    use_everything();
    check_idle_memory_returns();
    for (int expected = 0; expected < 64; ++expected) {
      CHECK(open("/dev/null", O_RDONLY) == expected);
    }
  });
}

// Servers overwrite their environment to set the title that ps shows.
HAZARD(environment_overwritten_and_cleared) {
  for (char** entry = environ; *entry != nullptr; ++entry) memset(*entry, 'x', strlen(*entry));
  clearenv();
  use_everything();
  CHECK(environ == nullptr);
}

}  // namespace
}  // namespace poolalloc::hazards
