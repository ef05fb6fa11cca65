#include "cli/inspect/target.hpp"

#include <unistd.h>

#include <ctime>

#include "base/bits.hpp"
#include "cli/support/waiter.hpp"

namespace poolalloc::cli {
namespace {

double seconds_since(uint64_t wall_nanoseconds) {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  const uint64_t nanoseconds = now.tv_sec * uint64_t{1'000'000'000} + now.tv_nsec;
  return static_cast<double>(minus_or_zero(nanoseconds, wall_nanoseconds)) / 1e9;
}

}  // namespace

template <typename Read>
auto Target::explained(Read read) const {
  try {
    return read();
  } catch (const Unreadable& problem) {
    if (process_.gone()) throw process_.failure(process_.fate());
    throw ProcessFailure(process_.title(), problem.what(),
                         dynamic_cast<const OtherAllocator*>(&problem) != nullptr);
  }
}

Target::Target(pid_t pid) : process_(pid) {
  Allowance passing = allowance_;
  place_ = explained([&] { return find_record(process_, process_.mappings(passing), passing); });
}

Reading Target::look() {
  ask_for_count();
  return answer(steady_time() + kAnswerSeconds);
}

void Target::ask_for_count() {
  counts_when_asked_ = record().published;
  if (ask(offsetof(RecordCopy, count_request), 1) != 0) counts_when_asked_.reset();
}

Reading Target::answer(double deadline) const {
  while (record().published == counts_when_asked_ && steady_time() < deadline) usleep(1000);
  // In this order, a footprint from after the process's end is never returned.
  const Footprint footprint = process_.footprint();
  const auto heap = explained([&] { return read_snapshot(process_, place_.record); });
  return {process_.pid(), process_.name(), heap, seconds_since(heap.time), footprint};
}

RecordCopy Target::record() const {
  return explained([&] { return read_record(process_, place_.record); });
}

Sites Target::sites(const Sites& known) {
  return explained([&] { return read_sites(process_, place_.record, known, allowance_); });
}

int Target::request(stats::SamplingRequest request) const {
  return ask(offsetof(RecordCopy, sampling_request), request);
}

// The kernel may copy byte by byte. A request differs from 0 in one byte, and a gate that is
// cleared in part is only narrower.
int Target::ask(size_t field, uint32_t request) const {
  const size_t shut = 0;
  const int error = process_.write(place_.record + field, &request, sizeof request);
  return error != 0 ? error : process_.write(place_.gate, &shut, sizeof shut);
}

}  // namespace poolalloc::cli
