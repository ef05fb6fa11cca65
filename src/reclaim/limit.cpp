#include "reclaim/limit.hpp"

#include "base/options.hpp"
#include "os/cgroup.hpp"
#include "os/page_facts.hpp"
#include "pool/pin.hpp"
#include "reclaim/amounts.hpp"

namespace poolalloc::reclaim {
namespace {

constexpr size_t kUnset = SIZE_MAX;
constinit Relaxed<size_t> chosen_limit{kUnset};

constinit pool::Pin<> reading;
// The pin guards these three.
constinit uint32_t next_settings_epoch = 0;
constinit os::Cgroup cgroup;
constinit bool searched_mounts = false;

// As of the last reading. Threads race on them, which at worst delays a step to the next one.
constinit Relaxed<bool> full_size_allowed;
constinit Relaxed<size_t> lowest_limit;
constinit Relaxed<size_t> tightest_limit;  // of the level with the least room
constinit Relaxed<size_t> held_by_others;  // there: all but this heap, our own stacks included
constinit Relaxed<size_t> processes;
constinit Relaxed<size_t> next_reading;
// Counted as resident, but never touched. What the heap loses may have been those.
constinit Relaxed<size_t> untouched;
constinit Relaxed<size_t> least_resident;

// A failure keeps the last figures: it may be only a lack of descriptors, or a chroot.
[[gnu::cold]] std::optional<os::CgroupMemory> read_cgroup(bool at_leisure) {
  if (!cgroup.found() && !cgroup.find_in_usual_place() && at_leisure && !searched_mounts) {
    searched_mounts = true;
    cgroup.find();
  }
  const auto memory = cgroup.found() ? cgroup.read() : std::nullopt;
  if (!memory) return memory;
  lowest_limit.set(memory->lowest_limit);
  tightest_limit.set(memory->limit);
  if (memory->limit != 0) processes.set(cgroup.count_processes(policy::kMostCountedProcesses));
  return memory;
}

[[gnu::cold]] void read_settings() {
  if (!heap::can_have_huge_pages() || heap::current_epoch.get() < next_settings_epoch) return;
  next_settings_epoch = heap::current_epoch.get() + policy::kEpochsPerSettings;
  if (const auto settings = os::read_huge_page_settings()) {
    full_size_allowed.set(settings->full_size);
    heap::smaller_huge_pages.set(settings->smaller_sizes);
  }
}

}  // namespace

size_t memory_limit() {
  const size_t chosen = chosen_limit.get();
  return chosen != kUnset ? chosen : lowest_limit.get();
}

void set_memory_limit(size_t bytes) {
  chosen_limit.set(std::min(bytes, kUnset - 1));
  next_reading.set(0);
}

[[gnu::cold]] void read_kernel_figures(bool at_leisure) {
  if (!reading.try_take()) return;
  read_settings();
  const size_t resident = heap::usage.resident();
  const auto memory = chosen_limit.get() == kUnset ? read_cgroup(at_leisure) : std::nullopt;
  // With neither a thread nor a limit, the user wants no file read.
  const size_t anonymous = options.thread || memory_limit() != 0 ? os::anonymous_bytes() : 0;
  anonymous_bytes.set(anonymous);
  untouched.set(anonymous != 0 ? minus_or_zero(resident, anonymous) : 0);
  least_resident.set(resident);
  if (memory) held_by_others.set(minus_or_zero(memory->held, resident - untouched.get()));
  next_reading.set(resident +
                   (memory_limit() != 0 ? memory_limit() / policy::kReadingShare : resident));
  reading.release();
}

bool huge_pages_allowed() { return full_size_allowed.get(); }

bool needs_reading() { return heap::usage.resident() >= next_reading.get(); }

Allowance allowance_under_limit() {
  const bool chosen = chosen_limit.get() != kUnset;
  const size_t limit = chosen ? chosen_limit.get() : tightest_limit.get();
  if (limit == 0) return {SIZE_MAX, false};
  const size_t resident = heap::usage.resident();
  if (resident < least_resident.get()) {
    untouched.set(minus_or_zero(untouched.get(), least_resident.get() - resident));
    least_resident.set(resident);
  }
  const size_t busy = minus_or_zero(resident, untouched.get() + idle_page_bytes()) +
                      (chosen ? 0 : held_by_others.get());
  const size_t room = minus_or_zero(limit - limit / policy::kHeadroomShare, busy);
  const size_t sharers = chosen ? 1 : std::max<size_t>(processes.get(), 1);
  const size_t idle =
      std::max(sharers == 1 ? room : std::min(room, limit / policy::kSiblingsIdleShare),
               limit / policy::kSlackShare);
  return {std::max(idle / sharers, policy::kLeastSlackBytes), room == 0};
}

void reset_limit_after_fork() {
  reading.release();
  next_reading.set(0);
}

}  // namespace poolalloc::reclaim
