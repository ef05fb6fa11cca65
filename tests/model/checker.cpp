// Runs a scenario under Relacy, which simulates the C++ memory model.
//
// Usage: checker SCENARIO random EXECUTIONS     that many seeded schedules
//        checker SCENARIO bounded PREEMPTIONS   every schedule with at most that many
// The exit status is 0 if all executions pass, 1 if one fails, and 2 for wrong arguments.
#include "checker.hpp"

#include <cstdio>
#include <cstdlib>
#include <string_view>

#include <relacy/relacy.hpp>

#undef new
#undef delete
#undef memory_order_relaxed
#undef memory_order_consume
#undef memory_order_acquire
#undef memory_order_release
#undef memory_order_acq_rel
#undef memory_order_seq_cst

namespace poolalloc::model {
namespace {

constexpr size_t kAlignment = 128;
alignas(kAlignment) char arena[size_t{256} << 10];
size_t arena_used = 0;
size_t live_cells = 0;
const NamedScenario* chosen = nullptr;

rl::debug_info info(Where where) { return {where.function, where.file, where.line}; }

rl::memory_order translate(std::memory_order order) {
  switch (order) {
    case std::memory_order_relaxed:
      return rl::mo_relaxed;
    case std::memory_order_consume:
    case std::memory_order_acquire:
      return rl::mo_acquire;
    case std::memory_order_release:
      return rl::mo_release;
    case std::memory_order_acq_rel:
      return rl::mo_acq_rel;
    default:
      return rl::mo_seq_cst;
  }
}

// The random scheduler switches threads at every step, so left alone it hardly ever keeps one
// waiting for as long as a preemption does.
void stall_sometimes() {
  if (!rl::ctx().is_random_sched() || rl::rand(32) != 0) return;
  for (unsigned steps = rl::rand(64); steps != 0; --steps) rl::ctx().sched();
}

struct Suite : rl::test_suite<Suite, kThreads> {
  void before() {
    arena_used = 0;
    live_cells = 0;
    scenario = chosen->make();
  }
  void thread(unsigned index) const { scenario->run(index); }
  void after() const {
    scenario->~Scenario();
    require(live_cells == 0, "a ring or shard was never freed");
  }

  Scenario* scenario = nullptr;
};

// Returns false if the arguments are wrong.
bool configure(std::span<char*> arguments, rl::test_params& parameters) {
  if (arguments.size() != 4) return false;
  for (const NamedScenario& scenario : scenarios()) {
    if (std::string_view(scenario.name) == arguments[1]) chosen = &scenario;
  }
  const std::string_view search = arguments[2];
  char* end = nullptr;
  const unsigned long amount = std::strtoul(arguments[3], &end, 10);
  parameters.search_type = search == "random" ? rl::sched_random : rl::sched_bound;
  parameters.iteration_count = amount;
  parameters.context_bound = static_cast<unsigned>(amount);
  return chosen != nullptr && (search == "random" || search == "bounded") && *end == '\0' &&
         amount != 0;
}

}  // namespace

void require(bool holds, const char* otherwise, Where where) {
  if (!holds) rl::ctx().fail_test(otherwise, rl::test_result_user_assert_failed, info(where));
}

void* allocate_once(size_t bytes) {
  void* const memory = arena + arena_used;
  arena_used += (bytes + kAlignment - 1) / kAlignment * kAlignment;
  require(arena_used <= sizeof arena, "the scenario needs a larger arena");
  return memory;
}

struct Cell::State {
  static rl::atomic<uint64_t>& after_a_while(const Cell& cell, Where where);

  rl::atomic<uint64_t> atomic;
  rl::var<uint64_t> plain;
  // Written at both ends of the cell's life and read by every access, so that an access that is
  // not ordered between the two is a data race.
  rl::var<bool> alive;
};

// Not from Relacy's heap, where every free would double an exhaustive search.
Cell::Cell(uint64_t value) : state_(new (allocate_once(sizeof(State))) State) {
  ++live_cells;
  state_->atomic.store(value, rl::mo_relaxed, info({}));
  state_->plain(info({})) = value;
  state_->alive(info({})) = true;
}

Cell::~Cell() {
  state({}).alive(info({})) = false;
  state_->~State();
  --live_cells;
  state_ = nullptr;
}

Cell::State& Cell::state(Where where) const {
  require(state_ != nullptr && state_->alive(info(where)).load(), "touched after it was freed",
          where);
  return *state_;
}

rl::atomic<uint64_t>& Cell::State::after_a_while(const Cell& cell, Where where) {
  stall_sometimes();
  return cell.state(where).atomic;
}

uint64_t Cell::read(Where where) const { return state(where).plain(info(where)); }

void Cell::write(uint64_t value, Where where) { state(where).plain(info(where)) = value; }

uint64_t Cell::load(std::memory_order order, Where where) const {
  return State::after_a_while(*this, where).load(translate(order), info(where));
}

void Cell::store(uint64_t value, std::memory_order order, Where where) {
  State::after_a_while(*this, where).store(value, translate(order), info(where));
}

uint64_t Cell::change(Change how, uint64_t operand, std::memory_order order, Where where) {
  rl::atomic<uint64_t>& atomic = State::after_a_while(*this, where);
  switch (how) {
    case Change::kExchange:
      return atomic.exchange(operand, translate(order), info(where));
    case Change::kAdd:
      return atomic.fetch_add(operand, translate(order), info(where));
    case Change::kAnd:
      return atomic.fetch_and(operand, translate(order), info(where));
    default:
      return atomic.fetch_or(operand, translate(order), info(where));
  }
}

bool Cell::compare_exchange(uint64_t& expected, uint64_t desired, bool weak,
                            std::memory_order order, Where where) {
  rl::atomic<uint64_t>& atomic = State::after_a_while(*this, where);
  // Spurious failures would multiply an exhaustive search many times over.
  weak = weak && rl::ctx().is_random_sched();
  return weak ? atomic.compare_exchange_weak(expected, desired, translate(order), info(where))
              : atomic.compare_exchange_strong(expected, desired, translate(order), info(where));
}

}  // namespace poolalloc::model

int main(int argc, char** argv) {
  using namespace poolalloc::model;
  rl::test_params parameters;
  if (!configure({argv, static_cast<size_t>(argc)}, parameters)) {
    std::fputs("usage: checker SCENARIO random EXECUTIONS | bounded PREEMPTIONS\n", stderr);
    return 2;
  }
  std::ostream discarded(nullptr);
  parameters.execution_depth_limit = 10'000;
  parameters.progress_stream = &discarded;
  return rl::simulate<Suite>(parameters) ? 0 : 1;
}
