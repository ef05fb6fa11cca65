// Runs hwloc on the program's own thread, and leaves that thread as it was. A helper thread would
// deadlock when the first pthread_create comes from a constructor, under the loader's lock.
// Rare code: see preload/rare_code.ld.
#include <linux/mempolicy.h>
#include <pthread.h>
#include <sys/auxv.h>
#include <ucontext.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <initializer_list>
#include <string_view>

#include "base/bits.hpp"
#include "base/options.hpp"
#include "base/parse.hpp"
#include "base/system_call.hpp"
#include "os/libc.hpp"
#include "os/process.hpp"
#include "topology/dlerror_guard.hpp"
#include "topology/hwloc_machine.hpp"
#include "topology/table.hpp"

namespace poolalloc::topology {
namespace {

// `prefix` is NAME=. An empty value counts as none.
const char* variable(std::string_view prefix) {
  if (getauxval(AT_SECURE) != 0) return nullptr;
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    std::string_view text(*entry);
    if (take_prefix(text, prefix) && !text.empty()) return text.data();
  }
  return nullptr;
}

const char* why_not_bind() {
  // systemd's common SystemCallFilter=~@resources kills a process for calling mbind.
  if (os::may_be_filtered()) return "the process has a seccomp filter";
  int policy = MPOL_DEFAULT;
  if (system_call(SYS_get_mempolicy, &policy) != 0) return "the kernel refuses memory policies";
  return policy == MPOL_DEFAULT ? nullptr : "the process has a memory policy of its own";
}

// Returns null, or why it published no table.
const char* load_from_hwloc() {
  const DlerrorGuard dlerror_guard;
  const Pretence pretence = {variable("HWLOC_SYNTHETIC="), variable("HWLOC_XMLFILE=")};
  Machine machine;
  if (const char* failure = add_hwloc_cpus(machine, pretence)) return failure;
  Table* table = build_table(machine.cpus(), {Source::kHwloc, nullptr, nullptr});
  if (table == nullptr) return "hwloc found no usable CPU";
  if (pretence.any()) {
    table->origin = {Source::kPretended, nullptr, "the machine is pretended"};
  } else if (table->nodes.size() > 1) {
    table->origin.unbound_reason = why_not_bind();
  }
  publish(*table);
  return nullptr;
}

// The caller may be a coroutine with a few KiB of stack. Signals wait meanwhile, so that no
// handler finds itself on a foreign stack or jumps out of the loader. Inline, so that it is
// left out where it is not used: musl lacks these functions.
[[maybe_unused]] inline void run_on_own_stack(void (*function)()) {
  constexpr size_t kBytes = 512 * kKiB;
  struct Contexts {
    ucontext_t caller;
    ucontext_t callee;
  };
  const uintptr_t stack = os::map(kBytes);
  if (stack == 0) return;
  const size_t stack_bytes = align_down(kBytes - sizeof(Contexts), kPadding);
  auto& [caller, callee] = *pointer_to<Contexts>(stack + stack_bytes);
  if (getcontext(&callee) == 0) {
    callee.uc_stack = {.ss_sp = pointer_to(stack), .ss_flags = 0, .ss_size = stack_bytes};
    callee.uc_link = &caller;
    // A full set lacks glibc's internal signals, which its timer thread must keep blocked.
    sigset_t all;
    sigfillset(&all);
    sigorset(&callee.uc_sigmask, &callee.uc_sigmask, &all);
    // These cannot wait: the kernel kills a thread that causes one while it is blocked.
    for (const int fault : {SIGSYS, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP}) {
      sigdelset(&callee.uc_sigmask, fault);
    }
    makecontext(&callee, function, 0);
    swapcontext(&caller, &callee);
  }
  os::unmap(stack, kBytes);
}

}  // namespace

void load() {
  // Relaxed: a caller that loses goes on with whichever table is current.
  static constinit std::atomic<bool> started{false};
  if (started.exchange(true, std::memory_order_relaxed)) return;
  const Permit permit;
  if (!options.topology || !permit) return ensure_per_cpu();

  const int saved_errno = errno;
  int cancel_state = 0;
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
  static constinit const char* failure = nullptr;
  if constexpr (os::libc::kHasNamespaces) {
    failure = "there was no memory to run hwloc";
    run_on_own_stack([] { failure = load_from_hwloc(); });
  } else {
    failure = "musl cannot load hwloc apart from the program";
  }
  if (const Table* table = failure != nullptr ? build_kernel_table(failure) : nullptr) {
    publish(*table);
  }
  pthread_setcancelstate(cancel_state, nullptr);
  errno = saved_errno;
}

}  // namespace poolalloc::topology
