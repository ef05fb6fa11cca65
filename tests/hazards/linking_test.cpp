// Programs that are linked against the library: dynamically, with -static and with -static-pie.
#include <malloc.h>
#include <sched.h>
#include <sys/auxv.h>
#include <sys/inotify.h>

#include <cstdio>
#include <cstdlib>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "poolalloc/pool.hpp"
#include "poolalloc/poolalloc.h"

namespace poolalloc::hazards {
namespace {

// Any of these would pull glibc's malloc into a static link if the library did not define it.
PROMISE(fork_threads_and_the_malloc_interface) {
  CHECK(mallopt(M_ARENA_MAX, 1) == 1);
  const size_t before = mallinfo2().uordblks;
  {
    const Pile pile(4 * kMiB);
    CHECK(mallinfo2().uordblks >= before + 3 * kMiB);
  }
  const Background allocating(2, [] { churn_small(); });
  in_child(churn_on_threads);
  FILE* sink = fopen("/dev/null", "we");
  CHECK(sink != nullptr && malloc_info(0, sink) == 0 && fclose(sink) == 0);
  malloc_trim(0);
}

PROMISE(idle_memory_returns_and_pthread_exit_ends_the_process) {
  in_child([] {
    check_idle_memory_returns();
    pthread_exit(nullptr);
  });
}

// The kernel marks a process as privileged, as it does for a setuid file, whenever its real and
// effective ids differ at exec. Any output fails the case, so the variables that print are covered.
PROMISE(privileged_process_ignores_the_environment) {
  if (!relaunched()) {
    require_no_service_filter();
    require_root();
    if (setegid(65534) != 0) skip("no other group is mapped");
  }
  relaunch({"POOLALLOC_STATS=1", "POOLALLOC_MEMORY_LIMIT=777M", "POOLALLOC_NO_SUCH_OPTION=1",
            ("HWLOC_XMLFILE=" WATCHED_FILE), "HWLOC_XML_VERBOSE=1", "HWLOC_COMPONENTS_VERBOSE=1"});
  CHECK(getauxval(AT_SECURE) == 1);
  poolalloc_stats stats{};
  CHECK(poolalloc_get_stats(&stats, sizeof stats) == 0 && stats.limit != 777 * kMiB);

  const int opens = inotify_init1(IN_NONBLOCK);
  CHECK(inotify_add_watch(opens, WATCHED_FILE, IN_OPEN) >= 0);
  churn_on_threads();
  inotify_event event{};
  CHECK(read(opens, &event, sizeof event) < 0);
}

PROMISE(setuid_leaves_no_privileged_thread) {
  require_changing_ids();
  grow_until_reclaimer_runs();
  CHECK(setuid(kNobody) == 0);
  for (const long thread : thread_ids_but_own()) CHECK(thread_field(thread, "CapPrm:") == 0);
}

PROMISE(ids_change_with_capabilities_kept) {
  require_changing_ids();
  grow_until_reclaimer_runs();
  change_ids_with_capabilities_kept();
}

// Their destructors need a thread that glibc knows, which replaces a bare one and survives a pause.
PROMISE(pooled_objects_age_beside_a_big_heap) {
  static std::atomic<int> destroyed;
  struct Object {
    ~Object() { destroyed += snprintf(nullptr, 0, "%d", 1); }
  };
  grow_until_reclaimer_runs();
  Pool<Object> pool;
  pool.put(std::make_unique<Object>());
  CHECK(unshare(CLONE_FS) == 0 && thread_count() == 2);
  CHECK(eventually([] { return destroyed == 1; }));
}

PROMISE(heap_grows_behind_a_filter) {
  allow_only_memory_calls({});
  Pile(kBigHeap).release();
  end_child();
}

// An ordinary user's thread is a bare one, with a copy of the whole program's thread-local data.
PROMISE(idle_memory_returns_without_privilege) {
  drop_capabilities();
  check_idle_memory_returns();
}

}  // namespace
}  // namespace poolalloc::hazards
