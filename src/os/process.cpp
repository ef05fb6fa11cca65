#include "os/process.hpp"

#include <linux/futex.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/random.h>

#include <cerrno>
#include <climits>
#include <ctime>

#include "base/bits.hpp"
#include "base/system_call.hpp"

namespace poolalloc::os {

constinit std::atomic<bool> detail::has_had_bare_thread{false};

uint32_t ask_cpu() {
#if defined(__aarch64__)
  // Its vDSO has no getcpu.
  const Permit permit;
  if (!permit) return 0;
#endif
  const int saved = errno;
  const int cpu = sched_getcpu();
  errno = saved;
  return cpu < 0 ? 0 : cpu;
}

bool may_be_filtered() {
  const long mode = system_call(SYS_prctl, PR_GET_SECCOMP);
  return mode != 0 && mode != -EINVAL;  // a kernel without seccomp
}

uint64_t random_bits() {
  uint64_t bits = 0;
  if (system_call(SYS_getrandom, &bits, sizeof bits, GRND_NONBLOCK) == sizeof bits) return bits;
  // Early in boot, or refused. AT_RANDOM is no substitute: it is the stack protector's secret.
  return (address_of(&bits) ^ monotonic_time()) * 0x9e3779b97f4a7c15;
}

Nanoseconds monotonic_time() {
  timespec now{};
  system_call(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
  return now.tv_sec * kSecond + now.tv_nsec;
}

void wait(const std::atomic<uint32_t>& word, uint32_t expected, Nanoseconds timeout) {
  const timespec limit = to_timespec(timeout);
  system_call(SYS_futex, &word, FUTEX_WAIT_PRIVATE, expected,
              timeout == kForever ? nullptr : &limit);
}

void wake_all(const std::atomic<uint32_t>& word) {
  system_call(SYS_futex, &word, FUTEX_WAKE_PRIVATE, INT_MAX);
}

void sleep_for(Nanoseconds time) {
  const std::atomic<uint32_t> never{0};
  wait(never, 0, time);
}

}  // namespace poolalloc::os
