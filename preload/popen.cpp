// popen allocates under a lock of glibc's. Since glibc 2.41, fork takes that lock after the fork
// handlers, when ours holds the heap. So fork waits for popen first.
#include <cstdio>
#include <optional>

#include "api/fork.hpp"
#include "export.hpp"
#include "next.hpp"
#include "os/libc.hpp"

// clang-format off
POOLALLOC_GLIBC_ONLY(extern "C" {

[[gnu::visibility("default")]] FILE* _IO_popen(const char* command, const char* mode);

POOLALLOC_EXPORT FILE* popen(const char* command, const char* mode) {
  const auto call = poolalloc::preload::next<popen>("popen");
  std::optional<poolalloc::Guard> guard;
  if (!poolalloc::os::libc::popen_may_fork()) guard.emplace(poolalloc::api::fork_gate);
  return call != nullptr ? call(command, mode) : _IO_popen(command, mode);
}

})
