// The kernel lets only a single-threaded process enter some namespaces, so our thread steps aside.
#include <sched.h>

#include <cerrno>

#include "base/system_call.hpp"
#include "export.hpp"
#include "os/process.hpp"
#include "reclaim/thread.hpp"

namespace {

using namespace poolalloc;

int without_our_thread(long number, int first, int second) {
  const reclaim::ThreadPause pause;
  const auto call = [&] {
    const Permit permit(Permit::kDemanded);
    return system_call(number, first, second);
  };
  long result = call();
  // The kernel frees a thread's id a moment before it takes the thread out of the process.
  for (int tries = 0; pause.stopped_thread() && result == -EINVAL && tries < 3; ++tries) {
    os::sleep_for(os::kMillisecond);
    result = call();
  }
  if (result == 0) return 0;
  errno = static_cast<int>(-result);
  return -1;
}

}  // namespace

extern "C" {

POOLALLOC_EXPORT int unshare(int flags) noexcept {
  return without_our_thread(SYS_unshare, flags, 0);
}

POOLALLOC_EXPORT int setns(int descriptor, int type) noexcept {
  return without_our_thread(SYS_setns, descriptor, type);
}

}  // extern "C"
