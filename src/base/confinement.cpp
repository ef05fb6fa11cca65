#include "base/confinement.hpp"

#include <linux/futex.h>

#include <atomic>
#include <cstdint>
#include <ctime>

#include "base/system_call.hpp"

namespace poolalloc {
namespace {

constexpr uint32_t kConfined = 1;
constexpr uint32_t kHolder = 2;

// kConfined + kHolder * the threads that hold a Permit. In one word, so that either confine() sees
// a holder or the holder sees the flag.
constinit std::atomic<uint32_t> state{0};
constinit thread_local uint32_t own_permits = 0;
constinit thread_local uint32_t own_share = 0;  // of `state`

}  // namespace

bool confined() { return (state.load(std::memory_order_relaxed) & kConfined) != 0; }

void confine() {
  state.fetch_or(kConfined);
  // Not for ever: the child of a raw clone inherits the count without the holders.
  const timespec millisecond{0, 1'000'000};
  for (int tries = 0; tries < 1000; ++tries) {
    const uint32_t seen = state.load();
    if (seen <= kConfined + own_share) return;
    system_call(SYS_futex, &state, FUTEX_WAIT_PRIVATE, seen, &millisecond);
  }
}

Permit::Permit() {
  if (own_permits == 0) {
    uint32_t seen = state.load(std::memory_order_relaxed);
    do {
      granted_ = (seen & kConfined) == 0;
      if (!granted_) return;
    } while (!state.compare_exchange_weak(seen, seen + kHolder));
    counted_ = true;
    own_share += kHolder;
  }
  ++own_permits;
}

Permit::Permit(Demanded) { ++own_permits; }

Permit::~Permit() {
  if (granted_) --own_permits;
  if (!counted_) return;
  own_share -= kHolder;
  state.fetch_sub(kHolder);
}

void reset_permits_after_fork() { state.store((state.load() & kConfined) + own_share); }

long optional_system_call(long number, const long (&arguments)[6]) {
  const Permit permit;
  if (!permit) return -EPERM;
  const auto [a, b, c, d, e, f] = arguments;
  return poolalloc_system_call(number, a, b, c, d, e, f);
}

}  // namespace poolalloc
