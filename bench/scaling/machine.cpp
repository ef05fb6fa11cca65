#include "scaling/machine.hpp"

#include <map>
#include <thread>
#include <utility>
#include <vector>

#include "api/startup.hpp"
#include "base/lock.hpp"
#include "base/options.hpp"
#include "base/system_call.hpp"
#include "cache/fast_path.hpp"
#include "cache/lifecycle.hpp"
#include "cache/thread_state.hpp"
#include "harness/harness.hpp"
#include "reclaim/clock.hpp"
#include "reclaim/reclaimer.hpp"
#include "stats/census.hpp"
#include "topology/table.hpp"

extern "C" decltype(poolalloc_system_call) __real_poolalloc_system_call;

namespace poolalloc::bench {
namespace {

constexpr uint32_t kCpusPerCache = 8;

Counts counted{};
int locks_held = 0;
os::Nanoseconds time_now = 1;
const topology::Table* table = nullptr;

stats::Census census() {
  stats::Census result;
  stats::take_census(result);
  return result;
}

}  // namespace

void pretend_machine(uint32_t cpus, uint32_t nodes) {
  api::ensure_started();
  options.thread = false;
  reclaim::set_memory_limit(0);
  reclaim::set_clock([] { return time_now; });
  // The kernel does not know this area, so the CPU is whichever we write there.
  cache::fast_path.area = os::rseq::unregistered_area();
  play(0, 0);
  Lock::observer = [](bool locked) {
    locks_held += locked ? 1 : -1;
    counted.locks += locked ? 1 : 0;
  };
  std::vector<topology::Cpu> all;
  for (uint32_t id = 0; id < cpus; ++id) {
    const bool new_cache = id % kCpusPerCache == 0;
    all.push_back({static_cast<uint16_t>(id), static_cast<int16_t>(id * nodes / cpus),
                   static_cast<uint8_t>(new_cache ? 1 : 2), true, true, new_cache});
  }
  table = topology::build_table(all, {topology::Source::kPretended, nullptr, "it is pretended"});
}

void start_threads() {
  std::thread([] {}).join();
  topology::publish(*table);
  cache::adopt_topology();
}

void play(uint32_t thread, uint32_t cpu) {
  static std::map<uint32_t, cache::ThreadState> states;
  static uint32_t playing = 0;
  states[std::exchange(playing, thread)] = cache::thread_state;
  cache::thread_state = states[thread];
  cache::thread_lists.by_tag = cache::no_lists;
  const uintptr_t area = address_of(__builtin_thread_pointer()) + cache::fast_path.area;
  pointer_to<volatile uint32_t>(area)[1] = cpu;
}

void pass_time(double seconds) { time_now += static_cast<os::Nanoseconds>(seconds * os::kSecond); }

Counts read_counts() {
  Counts counts = counted;
  const stats::Census::Batches batches = census().batches;
  counts.epochs = static_cast<double>(reclaim::epochs());
  counts.head = static_cast<double>(batches.head);
  counts.stolen = static_cast<double>(batches.stolen);
  counts.victim = static_cast<double>(batches.victim);
  counts.spans = static_cast<double>(batches.spans);
  return counts;
}

Counts counts_since(const Counts& before, double factor) {
  Counts counts = read_counts();
  for (double Counts::*field :
       {&Counts::locks, &Counts::fences, &Counts::system_calls, &Counts::calls_under_lock,
        &Counts::epochs, &Counts::head, &Counts::stolen, &Counts::victim, &Counts::spans}) {
    counts.*field = (counts.*field - before.*field) * factor;
  }
  return counts;
}

void report_memory() {
  const stats::Census now = census();
  const auto share = [&](const char* metric, uint64_t bytes) {
    report(metric,
           static_cast<double>(bytes) / static_cast<double>(std::max<uint64_t>(now.in_use, 1)));
  };
  share("resident_to_live", now.resident);
  share("caches_to_live", now.cached_block_bytes);
  share("gaps_to_live", now.gap_bytes);
  share("free_pages_to_live", now.free_page_bytes);
}

extern "C" long __wrap_poolalloc_system_call(long number, long a, long b, long c, long d, long e,
                                             long f) {
  counted.calls_under_lock += locks_held != 0 ? 1 : 0;
  if (number == SYS_membarrier) {
    ++counted.fences;
    return 0;
  }
  counted.system_calls += number != SYS_clock_gettime ? 1 : 0;
  return __real_poolalloc_system_call(number, a, b, c, d, e, f);
}

}  // namespace poolalloc::bench
