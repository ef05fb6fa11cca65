// CPU ids are names, not a count, and the set of them changes.
#include <sched.h>

#include <cstdio>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

void visit_every_cpu() {
  const int first = pin_to_cpu(0);
  size_t index = 0;
  do {
    churn();
    join(start_thread([] { churn(); }));
  } while (pin_to_cpu(++index) != first && index < 16);
  unpin();
  churn_on_threads();
}

HAZARD(starts_on_the_highest_cpu_and_widens_its_mask) {
  require_no_service_filter();
  if (!relaunched()) pin_to_cpu(0);
  relaunch();
  churn_on_threads();
  cpu_set_t mask;
  CHECK(sched_getaffinity(0, sizeof mask, &mask) == 0 && CPU_COUNT(&mask) == 1);
  visit_every_cpu();
}

// Container runtimes rewrite these files, and a process can be restored on another machine.
void run_with_cpu_list(const char* list) {
  if (!relaunched()) {
    hide_folder("/sys/devices/system/cpu");
    for (const char* path : {"/sys/devices/system/cpu/possible", "/sys/devices/system/cpu/present",
                             "/sys/devices/system/cpu/online"}) {
      FILE* file = fopen(path, "we");
      CHECK(file != nullptr && fputs(list, file) >= 0 && fclose(file) == 0);
    }
  }
  relaunch();
  visit_every_cpu();
}

HAZARD(runs_on_cpus_that_were_not_listed) { run_with_cpu_list("0\n"); }
HAZARD(sparse_cpu_ids) { run_with_cpu_list("1,64-65,700\n"); }
HAZARD(absurd_cpu_list) { run_with_cpu_list("0-99999\n"); }
HAZARD(empty_cpu_list) { run_with_cpu_list(""); }

}  // namespace
}  // namespace poolalloc::hazards
