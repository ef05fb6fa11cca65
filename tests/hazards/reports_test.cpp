// What the options make the library write must not harm a program that cannot write.
#include <glob.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <csignal>
#include <cstdlib>
#include <string>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "poolalloc/poolalloc.h"

#pragma weak poolalloc_write_profile

namespace poolalloc::hazards {
namespace {

// The child exits with both reports due. The parent must then write none of its own.
void check_exits_cleanly(void (*obstruct)()) {
  relaunch({"POOLALLOC_STATS=1", "POOLALLOC_PROFILE=obstructed"});
  CHECK(dup2(memfd_create("stderr", 0), STDERR_FILENO) == STDERR_FILENO);
  const pid_t child = fork_child();
  if (child == 0) {
    obstruct();
    Pile(4 * kMiB).release();
    exit(0);
  }
  await_child(child);
  glob_t profiles{};
  const std::string name = "obstructed." + std::to_string(child);
  unlink(name.c_str());
  glob((name + ".*").c_str(), 0, nullptr, &profiles);
  for (size_t i = 0; i < profiles.gl_pathc; ++i) unlink(profiles.gl_pathv[i]);
  syscall(SYS_exit_group, 0);
}

// As sshd's child does before the login.
HAZARD(file_size_limit_of_zero) {
  check_exits_cleanly([] {
    const rlimit nothing{0, 0};
    CHECK(setrlimit(RLIMIT_FSIZE, &nothing) == 0);
  });
}

HAZARD(stderr_is_a_closed_pipe) {
  check_exits_cleanly([] {
    int ends[2];
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], STDERR_FILENO) == STDERR_FILENO);
    signal(SIGPIPE, SIG_DFL);
  });
}

HAZARD(reports_behind_a_strict_filter) {
  require_no_service_filter();
  check_exits_cleanly([] { allow_only_memory_calls({}); });
}

PROMISE(confined_program_gets_the_profile_that_it_asks_for) {
  relaunch({"POOLALLOC_PROFILE=obstructed"});
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  const std::string path = "asked." + std::to_string(getpid());
  CHECK(poolalloc_write_profile(path.c_str()) == 0 && unlink(path.c_str()) == 0);
}

}  // namespace
}  // namespace poolalloc::hazards
