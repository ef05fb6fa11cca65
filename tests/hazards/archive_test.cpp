// A dynamic program that is linked against libpoolalloc.a, which cannot see changes of id.
#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "hazards/libraries.hpp"

namespace poolalloc::hazards {
namespace {

PROMISE(heap_grows_inside_dlopen) { grow_the_heap_inside_dlopen(); }

PROMISE(program_without_privilege_stays_single_threaded_to_glibc) {
  drop_capabilities();
  check_idle_memory_returns();
  CHECK(glibc_counts_one_thread());
}

}  // namespace
}  // namespace poolalloc::hazards
