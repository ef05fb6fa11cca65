// Rare code: see preload/rare_code.ld.
#include "reclaim/reclaimer.hpp"

#include "cache/miss.hpp"
#include "reclaim/amounts.hpp"
#include "reclaim/background.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/debt.hpp"
#include "reclaim/inheritance.hpp"
#include "reclaim/observer.hpp"
#include "reclaim/pass.hpp"
#include "reclaim/promotion.hpp"
#include "reclaim/role.hpp"

namespace poolalloc::reclaim {
namespace {

using Kind = Pass::Kind;

// The Role guards these.
constinit Pass pass;
constinit ChainAgeing ageing;
constinit Promotion promotion;

constinit std::atomic<heap::Domain*> growing_domain{nullptr};
constinit std::atomic<uint64_t> epochs_due{0};
constinit std::atomic<uint64_t> epochs_done{0};
constinit Relaxed<bool> more_expected;

void set(uint32_t duty) { duties.fetch_or(duty); }
void clear(uint32_t duty) { duties.fetch_and(~duty); }

void end_epoch() { epochs_done.fetch_add(1, std::memory_order_relaxed); }

// It does all that an epoch under way would have.
void begin_release() {
  if (pass.is_running(Kind::kEpoch)) end_epoch();
  clear(Duty::kFaultAhead | Duty::kBeginRelease | Duty::kEpoch | Duty::kBeginPromotion);
  pass.begin(Kind::kRelease);
  set(Duty::kRelease);
}

bool pay(Worker worker, Work& work) {
  return pay_debt(work, (duties.load() & Duty::kEmptyingCaches) != 0,
                  worker == Worker::kHelper && thread::running());
}

// Each `if` is one duty, the most urgent first. True if an epoch has ended.
bool do_duties(Worker worker, Work& work) {
  const auto due = [&](uint32_t duty) {
    return (duties_of(worker) & duty) != 0 && !work.is_spent();
  };
  if (due(Duty::kAgeing) && ageing.step(work)) clear(Duty::kAgeing);
  if (due(Duty::kFaultAhead)) {
    clear(Duty::kFaultAhead);
    fault_ahead(*growing_domain.load(std::memory_order_acquire));
  }
  if (due(Duty::kBeginRelease) && !pass.is_running(Kind::kRelease)) begin_release();
  if (due(Duty::kRelease) && pass.step(work)) clear(Duty::kRelease);
  if (due(Duty::kBeginEpoch) && !due(Duty::kRelease | Duty::kEpoch | Duty::kBeginPromotion) &&
      work.spend_a_step()) {
    clear(Duty::kBeginEpoch);
    epochs_due.store(minus_or_zero(epochs_due.load(), 1));
    if (epochs_due.load() != 0) set(Duty::kBeginEpoch);
    if (heap_is_big()) read_kernel_figures(worker == Worker::kThread);
    consider_thawing();
    pass.begin(Kind::kEpoch);
    set(Duty::kEpoch);
  }
  const bool ended = due(Duty::kEpoch) && pass.step(work);
  if (ended) {
    clear(Duty::kEpoch);
    end_epoch();
    if (heap_is_big()) set(Duty::kBeginPromotion);
  } else if (due(Duty::kBeginPromotion) && work.spend_a_step()) {
    clear(Duty::kBeginPromotion);
    promotion.begin(pass.found_program_idle());
    set(Duty::kPromotion);
  }
  if (due(Duty::kPromotion) && promotion.step(work, worker == Worker::kThread)) {
    clear(Duty::kPromotion);
  }
  more_expected.set(pass.expects_more() || promotion.expects_more());
  return ended;
}

}  // namespace

void schedule_epochs(uint64_t count) {
  epochs_due.store(std::min(epochs_due.load() + count, policy::kMostCaughtUpEpochs));
  set(Duty::kBeginEpoch);
}

void schedule_release() { set(Duty::kBeginRelease); }

void schedule_ageing(const cache::Classes& emptied) {
  if (const Role role(false); role && (duties.load() & Duty::kAgeing) == 0) {
    ageing.begin(emptied);
    set(Duty::kAgeing);
  }
}

void schedule_fault_ahead(heap::Domain& domain) {
  growing_domain.store(&domain, std::memory_order_release);
  set(Duty::kFaultAhead);
}

bool step(Worker worker) {
  Work work;
  // A debt that cannot be paid must not use up the steps of the duties that it waits for.
  if (has_debt() && pay(worker, work)) work = Work();
  if (duties_of(worker) == 0 || work.is_spent()) return true;
  bool ended = false;
  if (const Role role(false); role) {
    ended = do_duties(worker, work);
  } else {
    return false;
  }
  if (has_debt() && !work.is_spent()) pay(worker, work);
  if (ended) notify_observer(Moment::kEpoch);
  return true;
}

void pay_for_block(size_t bytes, bool may_age) {
  for (size_t steps = bytes / policy::kBytesPerStep; steps > 1 && has_debt(); --steps) {
    Work work;
    if (!pay(Worker::kLoneCaller, work)) continue;
    if (!may_age || duties_of(Worker::kHelper) == 0 || !step(Worker::kHelper)) return;
  }
}

bool expects_more() { return more_expected.get(); }

bool run_epoch() {
  if (const Role role(true); role) {
    schedule_epochs(1);
    while (duties_of(Worker::kThread) != 0) {
      Work work(Work::kUnbounded);
      do_duties(Worker::kThread, work);
    }
  }
  notify_observer(Moment::kEpoch);
  return expects_more();
}

uint64_t epochs() { return epochs_done.load(std::memory_order_relaxed); }

size_t release_all() {
  const size_t returned_before = heap::usage.returned();
  if (const Role role(true); role) {
    // A confined program has no fences.
    cache::hand_in_own_lists(cache::Classes().set());
    begin_release();
    Work work(Work::kUnbounded);
    pass.step(work);
    clear(Duty::kRelease);
  }
  notify_observer(Moment::kChange);
  return heap::usage.returned() - returned_before;
}

// Each such release makes the program fault its working pages in again.
size_t trim() {
  static constinit Relaxed<os::Nanoseconds> since;
  static constinit Relaxed<uint32_t> in_a_row;
  static constinit Relaxed<size_t> left_over;
  if (const os::Nanoseconds time = now(); time - since.get() > policy::kTrimTime) {
    since.set(time);
    in_a_row.set(0);
  }
  if (in_a_row.get() >= policy::kTrimsInARow &&
      unused_bytes() < left_over.get() + policy::kLeastTrimmedBytes) {
    return 0;
  }
  in_a_row.add(1);
  const size_t released = release_all();
  left_over.set(unused_bytes());
  return released;
}

// At best a release unmaps all page heaps. If the kernel refuses even what would then be missing,
// as it does a length that a client has made up, the heap is left in peace.
bool release_for(size_t bytes) {
  const size_t releasable = minus_or_zero(heap::usage.mapped(), heap::direct_block_bytes());
  if (const size_t missing = align_down(minus_or_zero(bytes, releasable), os::page_size())) {
    const uintptr_t trial = os::map(missing);
    if (trial == 0) return false;
    os::unmap(trial, missing);
  }
  release_all();
  return true;
}

// A vanished thread may have been anywhere in its step.
void reset_reclaimer_after_fork() {
  Role::reset_after_fork();
  if (Role::is_mine() || duties.load() == 0) return;
  duties.store(0);
  epochs_due.store(0);
  pass = {};
  promotion = {};
}

}  // namespace poolalloc::reclaim
