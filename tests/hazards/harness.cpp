#include "hazards/harness.hpp"

#include <dlfcn.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <utility>

#include "stress/loaded_allocator.hpp"

[[gnu::weak]] extern char single_threaded_flag asm("__libc_single_threaded");

namespace poolalloc::hazards {
namespace {

constexpr int kSkipped = 77;

const Case* cases;
char** command_line;
bool control_run;
bool service_run;
bool rseq_is_off;

// Offers an area that cannot be registered. The kernel says EINVAL if the thread has one already,
// and EFAULT if it has none.
int probe_rseq() {
  const int saved = errno;
  syscall(SYS_rseq, ~uintptr_t{31}, 32, 0, 0);
  return std::exchange(errno, saved);
}

// Null where either mode is right: on arm64 the choice also depends on the kernel's version.
const char* mode_for_this_system() {
  if (!expects_rseq()) return "thread-cache";
#ifdef __x86_64__
  return "rseq";
#else
  return nullptr;
#endif
}

// Does not call the library, so that the case finds it as any other program would.
void check_binding() {
  CHECK(on_poolalloc() == (&poolalloc_get_stats != nullptr));
  if (!on_poolalloc() || getauxval(AT_BASE) == 0) return;  // a static program has no loader to ask
  Dl_info of_malloc{};
  Dl_info of_library{};
  CHECK(dladdr(reinterpret_cast<void*>(&malloc), &of_malloc) != 0);
  CHECK(dladdr(reinterpret_cast<void*>(&poolalloc_get_stats), &of_library) != 0);
  CHECK(of_malloc.dli_fbase == of_library.dli_fbase);
}

void run(const Case& chosen) {
  const char* variant = getenv("HAZARD_VARIANT");
  if (variant == nullptr) variant = "default";
  control_run = strcmp(variant, "glibc") == 0;
  service_run = strcmp(variant, "service") == 0;
  check_binding();
  // A privileged process ignores the tunable that switches rseq off.
  rseq_is_off = strcmp(variant, "no_rseq") == 0 && getauxval(AT_SECURE) == 0;
  chosen.run();
  if (!on_poolalloc()) return;
  CHECK(stress::malloc_is_poolalloc());
  const char* expected_mode = mode_for_this_system();
  CHECK(expected_mode == nullptr || strcmp(stress::poolalloc_mode(), expected_mode) == 0);
}

}  // namespace

Case::Case(const char* name, void (*run)()) : name(name), run(run), next(cases) { cases = this; }

void fail(const char* file, int line, const char* condition) {
  char text[512];
  snprintf(text, sizeof text, "%s:%d: failed: %s (errno %d)\n", file, line, condition, errno);
  fputs(text, stderr);
  _exit(1);
}

void check_at_most(const char* file, int line, const char* text, long value, long bound) {
  if (value <= bound) return;
  char condition[256];
  snprintf(condition, sizeof condition, "%s is %ld, more than %ld", text, value, bound);
  fail(file, line, condition);
}

void skip(const char* reason) {
  fprintf(stderr, "skipped: %s\n", reason);
  _exit(kSkipped);
}

bool on_poolalloc() { return !control_run; }

bool has_service_filter() { return service_run; }

void require_no_service_filter() {
  if (service_run) skip("the service's filter kills a call that the case itself makes");
}

bool has_rseq() { return probe_rseq() == EINVAL; }

bool expects_rseq() { return !rseq_is_off && (has_rseq() || probe_rseq() == EFAULT); }

void expect_no_rseq() { rseq_is_off = true; }

bool glibc_counts_one_thread() {
  if (&single_threaded_flag == nullptr) skip("only glibc 2.32 and later tell");
  return single_threaded_flag != 0;
}

void require_glibc([[maybe_unused]] const char* reason) {
#ifndef __GLIBC__
  skip(reason);
#endif
}

bool relaunched() { return getenv("HAZARD_RELAUNCHED") != nullptr; }

void relaunch(std::initializer_list<const char*> settings,
              std::initializer_list<const char*> wrapper) {
  if (relaunched()) return;
  setenv("HAZARD_RELAUNCHED", "1", 1);
  for (const char* setting : settings) putenv(const_cast<char*>(setting));
  std::vector<const char*> command(wrapper);
  for (const char* word : {command_line[0], command_line[1]}) command.push_back(word);
  command.push_back(nullptr);
  execvp(command[0], const_cast<char**>(command.data()));
  if (errno == ENOENT && wrapper.size() != 0) {
    fprintf(stderr, "%s: ", command[0]);
    skip("not installed");
  }
  fail(__FILE__, __LINE__, "execvp");
}

pid_t fork_child() {
  const pid_t child = fork();
  CHECK(child >= 0);
  if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
  return child;
}

void await_child(pid_t child) {
  int status = 0;
  CHECK(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child);
  if (WIFEXITED(status) && WEXITSTATUS(status) == kSkipped) _exit(kSkipped);
  CHECK_AT_MOST(status, 0);
}

int status_of(const char* program) {
  const pid_t child = fork_child();
  if (child == 0) CHECK(execl(program, program, nullptr) == 0);
  int status = 0;
  CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status));
  return WEXITSTATUS(status);
}

void end_child() { _exit(0); }

}  // namespace poolalloc::hazards

int main(int count, char** arguments) {
  using namespace poolalloc::hazards;
  command_line = arguments;
  for (const Case* known = cases; known != nullptr && count == 2; known = known->next) {
    if (strcmp(known->name, arguments[1]) == 0) {
      run(*known);
      return 0;
    }
  }
  fprintf(stderr, "usage: [HAZARD_VARIANT=glibc] %s CASE, where CASE is one of\n", arguments[0]);
  for (const Case* known = cases; known != nullptr; known = known->next) {
    fprintf(stderr, "  %s\n", known->name);
  }
  return 2;
}
