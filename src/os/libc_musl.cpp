#include "os/libc.hpp"

#if !defined(__GLIBC__)

#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <optional>

#include "os/process.hpp"

namespace poolalloc::os::libc {
namespace {

// Destructors run in the order of their keys, in four rounds at most. Only the last key's is sure
// to run, even if its value is first set by another destructor in the last round.
std::optional<pthread_key_t> create_last_key(void (*destructor)(void*)) {
  pthread_key_t last = 0;
  if (pthread_key_create(&last, destructor) != 0) return {};
  // musl hands out keys in a circle. Holding no more than two leaves the others to the program.
  for (pthread_key_t next = 0; pthread_key_create(&next, destructor) == 0; last = next) {
    pthread_key_delete(std::min(last, next));
    if (next < last) break;
  }
  return last;
}

// Unlike pthread_once, this survives a fork: the child takes over what its parent had begun.
std::optional<pthread_key_t> last_key(void (*destructor)(void*)) {
  constexpr long kDone = -1;
  static constinit std::atomic<long> creating_process{0};
  static constinit std::optional<pthread_key_t> key;
  for (long seen = 0; (seen = creating_process.load()) != kDone;) {
    const long process = getpid();
    if (seen != process && creating_process.compare_exchange_strong(seen, process)) {
      key = create_last_key(destructor);
      creating_process.store(kDone);
    } else {
      sleep_for(kMillisecond / 20);
    }
  }
  return key;
}

}  // namespace

const char* const* environment() { return environ; }

// A detached thread unmaps its own stack and thread-local data, and only then exits.
bool call_before_thread_is_unmapped(void (*function)(void*)) {
  // The first thread's are not mappings of musl's, so a program with no other is spared the key.
  static constinit std::atomic<bool> called{false};
  if (!called.exchange(true) && getpid() == gettid()) return true;
  const std::optional<pthread_key_t> key = last_key(function);
  return key.has_value() && pthread_setspecific(*key, &called) == 0;
}

}  // namespace poolalloc::os::libc

#endif
