#include "hazards/confinement.hpp"

#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>
#include <cstdint>
#include <cstdio>
#include <cstring>

#include "base/system_call.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {
namespace {

using Numbers = std::initializer_list<long>;

void install_filter(std::initializer_list<Numbers> lists, uint32_t listed, uint32_t others,
                    long flags = SECCOMP_FILTER_FLAG_TSYNC) {
  require_no_service_filter();
  sock_filter code[128];
  uint16_t length = 0;
  code[length++] = BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr));
  for (const Numbers numbers : lists) {
    for (const long number : numbers) {
      code[length++] = BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<uint32_t>(number), 0, 1);
      code[length++] = BPF_STMT(BPF_RET | BPF_K, listed);
    }
  }
  code[length++] = BPF_STMT(BPF_RET | BPF_K, others);
  const sock_fprog program{length, code};
  CHECK(poolalloc_system_call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0, 0) == 0);
  const long result = poolalloc_system_call(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags,
                                            system_call_argument(&program), 0, 0, 0);
  if (result < 0) skip("seccomp filters are not available");
  CHECK(result == 0);
}

void on_forbidden_call(int /*signal*/, siginfo_t* information, void* /*context*/) {
  char text[64];
  snprintf(text, sizeof text, "system call %d is forbidden", information->si_syscall);
  fail(__FILE__, __LINE__, text);
}

void write_file(const char* path, const char* format, unsigned id) {
  FILE* file = fopen(path, "we");
  CHECK(file != nullptr && fprintf(file, format, id) > 0);
  if (fclose(file) != 0) skip("this user may not map ids in a user namespace");
}

void enter_own_mount_namespace() {
  require_no_service_filter();
  if (unshare(CLONE_NEWNS) == 0) return;
  const uid_t user = getuid();
  const gid_t group = getgid();
  if (unshare(CLONE_NEWUSER | CLONE_NEWNS) != 0) skip("mount namespaces are not permitted");
  write_file("/proc/self/setgroups", "deny", 0);
  write_file("/proc/self/uid_map", "0 %u 1", user);
  write_file("/proc/self/gid_map", "0 %u 1", group);
}

void keep_only_capabilities(uint32_t kept) {
  require_no_service_filter();
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  const __user_cap_data_struct sets[2] = {{kept, kept, 0}, {}};
  CHECK(syscall(SYS_capset, &header, sets) == 0);
}

}  // namespace

void refuse_calls(Numbers numbers, int error) {
  install_filter({numbers}, SECCOMP_RET_ERRNO | error, SECCOMP_RET_ALLOW);
}

void kill_for_calls(Numbers numbers) {
  install_filter({numbers}, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW, 0);
}

void allow_only_memory_calls(Numbers also) {
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  allow_only_memory_calls_unannounced(also);
}

// A trap is as fatal as a kill, also in a thread that blocks signals, but it can name the call.
void allow_only_memory_calls_unannounced(Numbers also) {
  struct sigaction action {};
  action.sa_sigaction = on_forbidden_call;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGSYS, &action, nullptr);
  install_filter({{SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_brk, SYS_futex,
                   SYS_getrandom, SYS_clock_gettime, SYS_write, SYS_exit_group},
                  also},
                 SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP);
}

void hide_folder(const char* path) {
  enter_own_mount_namespace();
  // Without this, the mount below would spread to the rest of the system.
  if (mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0) {
    skip("mounts cannot be made private");
  }
  if (mount("none", path, "tmpfs", 0, nullptr) != 0) skip("mounting is not permitted");
}

void drop_capabilities() { keep_only_capabilities(0); }

void change_ids_with_capabilities_kept() {
  CHECK(prctl(PR_SET_KEEPCAPS, 1) == 0 && setuid(kNobody) == 0);
  keep_only_capabilities(1 << CAP_SETGID);
  CHECK(setgid(kNobody) == 0);
}

void require_changing_ids() {
  require_no_service_filter();
  require_root();
  in_child([] {
    if (setgid(kNobody) != 0 || setuid(kNobody) != 0) skip("no other user is mapped");
  });
}

void require_root() {
  if (geteuid() != 0) skip("needs root");
}

void require_user_namespaces() {
  in_child([] {
    if (unshare(CLONE_NEWUSER) != 0) skip("user namespaces are not permitted");
  });
}

void unpin() {
  if (has_service_filter()) return;
  cpu_set_t all;
  memset(&all, 0xff, sizeof all);
  CHECK(sched_setaffinity(0, sizeof all, &all) == 0);
}

int pin_to_cpu(size_t index) {
  if (has_service_filter()) return 0;
  unpin();
  cpu_set_t mask;
  CHECK(sched_getaffinity(0, sizeof mask, &mask) == 0);
  index %= CPU_COUNT(&mask);
  int cpu = CPU_SETSIZE - 1;
  while (!CPU_ISSET(cpu, &mask) || index-- != 0) --cpu;
  CPU_ZERO(&mask);
  CPU_SET(cpu, &mask);
  CHECK(sched_setaffinity(0, sizeof mask, &mask) == 0);
  return cpu;
}

}  // namespace poolalloc::hazards
