// Systems where rseq or its fence is missing. The harness checks the mode that the statistics name.
#include <malloc.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <cerrno>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

void trade_blocks_under_trims() {
  const Background trimming(1, [] {
    malloc_trim(0);
    usleep(2000);
  });
  churn_on_threads();
}

void start_with_call_refused(long number, int error) {
  if (!relaunched()) refuse_calls({number}, error);
  relaunch();
  trade_blocks_under_trims();
  check_idle_memory_returns(24 * kMiB);
}

HAZARD(rseq_refused) { start_with_call_refused(SYS_rseq, ENOSYS); }

// Other CPUs' private lists can then not be drained safely, but all else must go on.
HAZARD(membarrier_refused) { start_with_call_refused(SYS_membarrier, EPERM); }

HAZARD(membarrier_refused_after_start) {
  churn_on_threads();
  in_child([] {
    refuse_calls({SYS_membarrier}, EPERM);
    trade_blocks_under_trims();
    check_idle_memory_returns();
  });
}

// Linux 7.0 added it, and forgets it along with a thread's registration.
HAZARD(time_slice_extension_survives_vfork) {
  enum { kExtension = 79, kGet = 1, kSet = 2 };
  join(start_thread([] {}));
  if (prctl(kExtension, kSet, 1L, 0L, 0L) != 0) skip("the kernel extends no time slice here");
  const pid_t child = vfork();  // NOLINT(clang-analyzer-security.insecureAPI.vfork)
  if (child == 0) _exit(0);
  await_child(child);
  CHECK(prctl(kExtension, kGet, 0L, 0L, 0L) == 1);
}

// Valgrind's default tool would replace malloc with its own.
HAZARD(under_valgrind) {
  require_glibc("it preloads the library into a program of this machine");
  relaunch({}, {"valgrind", "--quiet", "--tool=none", "--fair-sched=try"});
  const Pile enough_for_the_thread(9 * kMiB);
  churn_on_threads();
  malloc_trim(0);
  in_child([] { churn(); });
}

// The emulator accepts MADV_DONTNEED, but in some versions ignores it.
HAZARD(under_qemu_user) {
  require_glibc("it preloads the library into a program of this machine");
  require_no_service_filter();
  relaunch({}, {QEMU_USER});
  const Pile enough_for_the_thread(9 * kMiB);
  for (int i = 0; i < 2; ++i) {
    trade_blocks_under_trims();
    malloc_trim(0);
  }
}

}  // namespace
}  // namespace poolalloc::hazards
