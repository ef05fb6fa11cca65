#include "api/inspection.hpp"

#include <atomic>

#include "base/options.hpp"
#include "base/relaxed.hpp"
#include "heap/usage.hpp"
#include "os/process.hpp"
#include "profile/peak.hpp"
#include "reclaim/observer.hpp"
#include "stats/publish.hpp"
#include "stats/record.hpp"
#include "thread/program_threads.hpp"
#include "thread/thread.hpp"

namespace poolalloc::api {
namespace {

using stats::record;

constinit Relaxed<os::Nanoseconds> lease_end;

bool on_lease() { return record.sampling.load() == stats::kSamplingOnLease; }

void end_lease() {
  if (on_lease()) record.sampling.store(stats::kNotSampling);
}

// Threads may race here and with the command. A lost start is made good by the command's next
// request, and a lost stop by the end of the lease.
void update_lease(uint32_t request) {
  if (request == stats::kStartSampling) {
    lease_end.set(os::monotonic_time() + stats::kLeaseMilliseconds * os::kMillisecond);
    uint32_t off = stats::kNotSampling;
    if (record.sampling.compare_exchange_strong(off, stats::kSamplingOnLease)) ++record.leases;
  } else if (request == stats::kStopSampling) {
    end_lease();
  } else if (on_lease()) {
    // Unsigned, so that a clock that has jumped back ends the lease too.
    const os::Nanoseconds left = lease_end.get() - os::monotonic_time();
    if (left > 2 * stats::kLeaseMilliseconds * os::kMillisecond) end_lease();
  }
}

bool has_request() { return (record.count_request.load() | record.sampling_request.load()) != 0; }

size_t wanted_gate() {
  if (options.check || has_request()) return kShutGate;
  return record.sampling.load() != stats::kNotSampling ? kCountingGate : kOpenGate;
}

// Sequentially consistent: whoever sets the gate last has seen the last change to `sampling`, and
// the request of a command whose shutting of the gate it has undone.
void set_gate() {
  const std::atomic_ref<size_t> gate(*record.gate);
  for (size_t wanted = 0; gate.load() != (wanted = wanted_gate());) gate.store(wanted);
}

uint32_t take_request(std::atomic<uint32_t>& request) {
  return request.load(std::memory_order_relaxed) != 0 ? request.exchange(0) : 0;
}

// The last test keeps a small process from the pages of the code that counts.
void observe(reclaim::Moment moment) {
  if (moment == reclaim::Moment::kEpoch) {
    stats::publish_at_epoch();
  } else if ((!thread::running() || !thread::program_has_threads()) &&
             heap::usage.peak() >= stats::kUncountedBytes) {
    stats::publish_if_changed();
  }
}

}  // namespace

void start_inspection() {
  if (options.profile != nullptr) record.sampling.store(stats::kSamplingSinceStart);
  reclaim::observer.set(observe);
  // The command may have come before the first allocation, and start-up has just opened the gate.
  if (has_request()) *record.gate = kShutGate;
}

void detail::attend_to_shut_gate(size_t size) {
  const uint32_t request = take_request(record.sampling_request);
  // Reading the clock is a system call, which only an allocation that may be sampled is worth.
  if (request != stats::kNoRequest || !profile::thread_sampler.can_skip(size)) {
    update_lease(request);
  }
  const bool wants_count = take_request(record.count_request) != 0;
  set_gate();
  if (wants_count) stats::publish();
}

void reset_inspection_after_fork() {
  stats::reset_publishing_after_fork();
  take_request(record.sampling_request);
  end_lease();
  if (*record.gate == kCountingGate) set_gate();
  if (options.profile != nullptr) profile::reset_peak_after_fork();
}

}  // namespace poolalloc::api
