#include "cli/inspect/names/sandbox.hpp"

#include <fcntl.h>
#include <grp.h>
#include <linux/audit.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>

#include "base/parse.hpp"
#include "cli/support/proc.hpp"

namespace poolalloc::cli {
namespace {

#ifdef __aarch64__
constexpr uint32_t kArchitecture = AUDIT_ARCH_AARCH64;
#else
constexpr uint32_t kArchitecture = AUDIT_ARCH_X86_64;
#endif

constexpr uid_t kNobody = 65534;

// glibc makes fstat of newfstatat.
constexpr uint32_t kAllowedCalls[] = {
    SYS_read,     SYS_pread64, SYS_lseek, SYS_close,  SYS_fstat,      SYS_newfstatat,
    SYS_sendto,   SYS_recvmsg, SYS_mmap,  SYS_munmap, SYS_mremap,     SYS_brk,
    SYS_mprotect, SYS_madvise, SYS_futex, SYS_exit,   SYS_exit_group, SYS_restart_syscall};

// Among them is the other process's memory, open for writing.
bool close_others(std::initializer_list<int> kept) {
  const std::vector<std::string> entries = entries_of("/proc/self/fd");
  for (const std::string& entry : entries) {
    const auto number = static_cast<int>(parse_number(entry).value_or(0));
    if (std::ranges::count(kept, number) == 0) close(number);
  }
  return !entries.empty();
}

bool limit(decltype(RLIMIT_AS) resource, rlim_t most) {
  rlimit bounds{};
  getrlimit(resource, &bounds);
  bounds.rlim_cur = bounds.rlim_max = std::min(most, bounds.rlim_max);
  return setrlimit(resource, &bounds) == 0;
}

// A user namespace may have no other user to become. The filter does not depend on that.
bool drop_privileges() {
  if (geteuid() == 0) {
    setgroups(0, nullptr);
    (void)!setresgid(kNobody, kNobody, kNobody);
    (void)!setresuid(kNobody, kNobody, kNobody);
  }
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {};
  return syscall(SYS_capset, &header, none) == 0 && prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0;
}

// Other calls fail and do not kill, as elfutils tries to open further files by itself.
bool filter_calls() {
  constexpr sock_filter kAllow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
  constexpr sock_filter kRefuse = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM);
  std::vector<sock_filter> code;
  const auto load = [&](uint32_t offset) {
    code.push_back(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset));
  };
  const auto allow_if = [&](uint32_t value) {
    code.insert(code.end(), {BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1), kAllow});
  };
  const auto refuse_unless = [&](uint32_t value) {
    code.insert(code.end(), {BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 1, 0), kRefuse});
  };
  load(offsetof(seccomp_data, arch));
  refuse_unless(kArchitecture);
  load(offsetof(seccomp_data, nr));
  for (const uint32_t call : kAllowedCalls) allow_if(call);
  // libelf checks a descriptor with these. Other commands can send signals.
  refuse_unless(SYS_fcntl);
  load(offsetof(seccomp_data, args) + sizeof(uint64_t));
  allow_if(F_GETFD);
  allow_if(F_GETFL);
  code.push_back(kRefuse);
  const sock_fprog program{static_cast<uint16_t>(code.size()), code.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

}  // namespace

bool enter_sandbox(std::initializer_list<int> kept, size_t bytes, unsigned cpu_seconds) {
  const uint64_t mapped = status_bytes(contents("/proc/self/status"), "VmSize");
  // A change of user clears the signal for the parent's death, so that comes after it.
  return close_others(kept) && limit(RLIMIT_AS, mapped + bytes) && limit(RLIMIT_CPU, cpu_seconds) &&
         limit(RLIMIT_CORE, 0) && drop_privileges() && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 &&
         filter_calls();
}

}  // namespace poolalloc::cli
