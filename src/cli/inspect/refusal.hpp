// Why the kernel would not let us into a process, and what to do about it.
#pragma once

#include <cstdint>
#include <string>

namespace poolalloc::cli {

struct Circumstances {
  bool root;           // our effective user is 0
  bool may_trace_any;  // we have CAP_SYS_PTRACE
  bool same_user;      // all its user and group ids are ours
  uint64_t owner;      // its user
  bool dumpable;
  uint64_t yama;  // kernel.yama.ptrace_scope; 0 without Yama
};

// Continues a sentence that starts with the process.
std::string explain_refusal(const Circumstances& circumstances);

}  // namespace poolalloc::cli
