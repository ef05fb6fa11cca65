#include "cli/inspect/recording.hpp"

#include <sys/file.h>

#include <algorithm>
#include <cstdio>
#include <cstring>

#include "base/bits.hpp"
#include "cli/inspect/terminal.hpp"
#include "cli/support/waiter.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr double kTickSeconds = 0.1;

// Keeps a process sampling for as long as it is renewed. Commands that sample the same process hold
// a shared lock, by which the last one knows that it is.
class Lease {
 public:
  explicit Lease(const Target& target) : target_(target), lock_(target.process().shared_file()) {
    flock(lock_, LOCK_SH | LOCK_NB);
    if (const int error = target.request(stats::kStartSampling)) {
      throw target.process().failure(std::string("cannot be asked to sample: ") +
                                     std::strerror(error));
    }
  }
  ~Lease() {
    if (flock(lock_, LOCK_EX | LOCK_NB) == 0) target_.request(stats::kStopSampling);
    flock(lock_, LOCK_UN);
  }
  Lease(const Lease&) = delete;
  Lease& operator=(const Lease&) = delete;

  void renew() const {
    flock(lock_, LOCK_SH | LOCK_NB);  // it may have been refused while another command was leaving
    target_.request(stats::kStartSampling);
  }

 private:
  const Target& target_;
  int lock_;
};

// One line that is rewritten in a terminal. Anywhere else only the first is printed.
class Progress {
 public:
  Progress(const Process& process, double seconds) : seconds_(seconds) {
    std::fprintf(stderr, "Sampling %s for %s; Ctrl-C stops early.\n", process.title().c_str(),
                 duration(seconds).c_str());
  }
  ~Progress() {
    if (live_) std::fputs("\r\033[K", stderr);
  }
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  void show(double elapsed, const Recording& recording) const {
    if (!live_) return;
    constexpr size_t kWidth = 20;
    std::string bar(static_cast<size_t>(std::min(elapsed / seconds_, 1.0) * kWidth), '#');
    bar.resize(kWidth, '.');
    const auto growth =
        static_cast<int64_t>(live_bytes(recording.after) - live_bytes(recording.before));
    const std::string line = "[" + bar + "] " + duration(elapsed) + ", " + signed_amount(growth);
    const auto room = static_cast<int>(display_of(STDERR_FILENO).columns) - 1;
    std::fprintf(stderr, "\r\033[K%.*s", room, line.c_str());
  }

 private:
  static uint64_t live_bytes(const Sites& sites) {
    uint64_t sum = 0;
    for (const auto& [_, site] : sites) sum += site.live_bytes;
    return sum;
  }

  double seconds_;
  bool live_ = is_screen(STDERR_FILENO);
};

// Reads the sites all along, for the process may be killed at any moment.
void sample(Target& target, double seconds, Symbols& symbols, Recording& recording) {
  Waiter waiter;
  const Lease lease(target);
  const Progress progress(target.process(), seconds);
  const double start = steady_time();
  const double end = start + seconds;
  double next_reading = start;
  // When it will end is not known, so a reading is set aside each time that the time has doubled.
  Sites aside = recording.before;
  double aside_seconds = 0;
  for (bool last = false; !last;) {
    const Waiter::Event event = waiter.wait_until(std::min(steady_time() + kTickSeconds, end));
    if (event == Waiter::Event::kSuspend) Waiter::suspend();
    const double now = steady_time();
    last = event == Waiter::Event::kQuit || now >= end;
    if (!last) lease.renew();
    if (last || now >= next_reading) {
      recording.after = target.sites(recording.after);
      recording.seconds = now - start;
      if (recording.seconds >= 2 * aside_seconds) {
        recording.midway = std::exchange(aside, recording.after);
        recording.midway_seconds = std::exchange(aside_seconds, recording.seconds);
      }
      symbols.open_files(recording.after);
      // Reading takes at most a tenth of the time, however many sites there are.
      next_reading = now + 10 * (steady_time() - now);
    }
    progress.show(now - start, recording);
  }
}

}  // namespace

Recording record_growth(Target& target, double seconds, Symbols& symbols) {
  const Reading first = target.look();
  const uint32_t leases = target.record().leases;
  Recording recording;
  recording.before = recording.after = target.sites({});
  try {
    sample(target, seconds, symbols, recording);
    if (target.record().leases - leases > 1) {
      std::fputs("Sampling lapsed while this command was held up; the figures are too low.\n",
                 stderr);
    }
    recording.heap_growth = static_cast<int64_t>(target.look().heap.in_use - first.heap.in_use);
  } catch (const Failure& failure) {
    if (!target.process().gone() || recording.seconds == 0) throw;
    std::fprintf(stderr, "Cut short: %s.\n", failure.what());
  }
  return recording;
}

}  // namespace poolalloc::cli
