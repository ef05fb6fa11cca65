#include "cli/inspect/refusal.hpp"

namespace poolalloc::cli {

std::string explain_refusal(const Circumstances& circumstances) {
  const auto& [root, may_trace_any, same_user, owner, dumpable, yama] = circumstances;
  if (yama >= 3) {
    return "cannot be inspected: Yama forbids all debugging (kernel.yama.ptrace_scope is 3); "
           "lower that setting and reboot";
  }
  if (root && !may_trace_any) {
    return "cannot be inspected without CAP_SYS_PTRACE, which root lacks here, as in most "
           "containers; run this on the host, or start the container with --cap-add SYS_PTRACE";
  }
  if (!same_user && !root) {
    return "belongs to another user or group (uid " + std::to_string(owner) +
           "); run this with sudo" + (yama == 0 && dumpable ? ", or as that user" : "");
  }
  if (may_trace_any) {
    return "is closed to us by a security module such as SELinux or AppArmor, or lies outside our "
           "user namespace; run this as root on the host, and see the audit log";
  }
  if (!dumpable) {
    return "has changed its user or made itself undumpable, so only root may look; run this with "
           "sudo";
  }
  if (yama != 0) {
    return "is closed to us by Yama (kernel.yama.ptrace_scope is " + std::to_string(yama) +
           "); run this with sudo, or set that to 0 with sysctl";
  }
  return "has capabilities that we lack, or a security module protects it; run this with sudo";
}

}  // namespace poolalloc::cli
