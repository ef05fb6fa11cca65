#include "profile/peak.hpp"

#include <algorithm>
#include <atomic>

#include "base/bits.hpp"
#include "base/options.hpp"
#include "base/relaxed.hpp"
#include "profile/profile.hpp"

namespace poolalloc::profile {
namespace {

// Less than this has too few samples to say anything, or to make a profile worth writing anew.
constexpr uint64_t kLeastStepBytes = 8 * kMiB;

constinit std::atomic<uint64_t> live_bytes{0};  // relaxed: it only decides when to write
constinit Relaxed<uint64_t> next_peak{kLeastStepBytes};

uint64_t step_above(uint64_t bytes) { return bytes + std::max(bytes / 16, kLeastStepBytes); }

}  // namespace

void track_peak(uint64_t bytes) {
  if (options.profile == nullptr) return;
  const uint64_t live = live_bytes.fetch_add(bytes, std::memory_order_relaxed) + bytes;
  const bool grew = static_cast<int64_t>(bytes) > 0;
  if (grew && live >= next_peak.get() && try_write_peak_profile()) next_peak.set(step_above(live));
}

void reset_peak_after_fork() {
  next_peak.set(step_above(live_bytes.load(std::memory_order_relaxed)));
}

}  // namespace poolalloc::profile
