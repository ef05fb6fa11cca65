// Counts locks, fences, system calls and refills for each million pairs of malloc and free, on
// pretended machines of 2 to 512 CPUs. An epoch passes every two million pairs.
#include <array>
#include <cmath>
#include <vector>

#include "api/allocate.hpp"
#include "harness/harness.hpp"
#include "heap/usage.hpp"
#include "scaling/machine.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kTurnPairs = 1000;
constexpr double kPairsPerEpoch = 2e6;
constexpr size_t kLivePerThread = 1024;

struct Shape {
  uint32_t cpus;
  uint32_t nodes;
  uint32_t threads;
  size_t largest_bits;  // sizes are log-uniform, from 16 bytes
};

// Runs turn(thread) for all in rotation: first to warm up, then as long again to count.
template <typename Turn>
void count_turns(uint32_t threads, Turn turn) {
  const size_t turns = std::max<size_t>(scaled(4000), scaled(40) * threads);
  const auto run = [&] {
    for (size_t done = 0; done < turns; ++done) {
      turn(static_cast<uint32_t>(done % threads));
      pass_time(kTurnPairs / kPairsPerEpoch);
    }
  };
  run();
  const Counts before = read_counts();
  run();
  const Counts counts = counts_since(before, 1e6 / static_cast<double>(turns * kTurnPairs));
  const double refills = counts.head + counts.stolen + counts.victim + counts.spans;
  report("locks", counts.locks);
  report("fences", counts.fences);
  report("epochs", counts.epochs);
  report("system_calls", counts.system_calls);
  report("calls_under_lock", read_counts().calls_under_lock);
  report("head", counts.head);
  report("stolen", counts.stolen);
  report("victim", counts.victim);
  report("spans", counts.spans);
  report("share_from_chains", 1 - counts.spans / std::max(refills, 1.0));
  report_memory();
}

// Each thread replaces blocks of its own: on one CPU, or on another at each turn.
void replacing(const Shape& shape, bool roaming) {
  start_threads();
  std::vector<std::array<void*, kLivePerThread>> held(shape.threads);
  Random random(1);
  count_turns(shape.threads, [&](uint32_t thread) {
    play(thread, roaming ? random.below(shape.cpus) : thread % shape.cpus);
    for (size_t pair = 0; pair < kTurnPairs; ++pair) {
      void*& block = held[thread][random.below(kLivePerThread)];
      api::deallocate(block);
      block = checked(api::allocate(random.log_uniform(4, shape.largest_bits)));
    }
  });
}

// Each CPU frees what the one before it allocated, and only every other one allocates.
void handing_over(const Shape& shape) {
  start_threads();
  std::vector<std::array<void*, kTurnPairs>> parcels(shape.cpus / 2);
  Random random(1);
  count_turns(shape.cpus / 2, [&](uint32_t pair) {
    play(2 * pair + 1, 2 * pair + 1);
    for (void* block : parcels[pair]) api::deallocate(block);
    play(2 * pair, 2 * pair);
    for (void*& block : parcels[pair])
      block = api::allocate(random.log_uniform(4, shape.largest_bits));
  });
}

void report_peak(size_t live_bytes) {
  report("peak_to_live", static_cast<double>(heap::usage.peak()) / static_cast<double>(live_bytes));
}

// A heap is loaded before the first thread. Then CPUs of all nodes replace its blocks at random.
void loaded_first(const Shape& shape) {
  constexpr size_t kBytes = 512;
  std::vector<void*> blocks(scaled(384 * kMiB) / kBytes);
  for (void*& block : blocks) block = api::allocate(kBytes);
  start_threads();
  Random random(1);
  for (size_t turn = 0; turn * kTurnPairs < 3 * blocks.size(); ++turn) {
    play(turn % shape.cpus, turn % shape.cpus);
    for (size_t pair = 0; pair < kTurnPairs; ++pair) {
      void*& block = blocks[random.below(blocks.size())];
      api::deallocate(block);
      block = api::allocate(kBytes);
    }
    pass_time(kTurnPairs / kPairsPerEpoch);
  }
  report_memory();
  report_peak(blocks.size() * kBytes);
}

// The work moves from node to node within one epoch, and frees all that it had each time.
void moving_on(const Shape& shape) {
  constexpr size_t kBytes = 1024;
  start_threads();
  std::vector<void*> blocks(scaled(64 * kMiB) / kBytes);
  for (uint32_t cpu = 0; cpu < shape.cpus; cpu += shape.cpus / 8) {
    play(cpu, cpu);
    for (void*& block : blocks) block = api::allocate(kBytes);
    for (void* block : blocks) api::deallocate(block);
  }
  report_peak(blocks.size() * kBytes);
}

int run(std::span<char* const> arguments) {
  Menu menu(arguments);
  const auto offer = [&](const char* kind, const char* description, Shape shape, auto workload) {
    const Text name("%s/%u-cpus/%u-nodes/%s", kind, shape.cpus, shape.nodes,
                    size_name(size_t{1} << shape.largest_bits).c_str());
    if (!menu.offer(name, description)) return;
    pretend_machine(shape.cpus, shape.nodes);
    workload(shape);
  };
  for (const uint32_t cpus : {2, 16, 64, 192, 512}) {
    for (const uint32_t nodes : {1, 8}) {
      if (nodes * 8 > cpus && nodes != 1) continue;
      for (const size_t bits : {10, 15, 18}) {
        if (bits == 18 && cpus > 64) continue;
        offer("pinned", "A thread on each CPU replaces 1,024 blocks", {cpus, nodes, cpus, bits},
              [](const Shape& shape) { replacing(shape, false); });
      }
      offer("handoff", "Half of the CPUs allocate, and their neighbours free",
            {cpus, nodes, cpus, 10}, handing_over);
    }
  }
  for (const uint32_t nodes : {1, 8}) {
    for (const size_t bits : {10, 14, 15}) {
      offer("roaming", "8 threads change CPU every 1,000 pairs", {192, nodes, 8, bits},
            [](const Shape& shape) { replacing(shape, true); });
    }
  }
  for (const uint32_t nodes : {1, 2, 8}) {
    offer("loaded-first", "A heap from before the first thread turns over", {64, nodes, 64, 9},
          loaded_first);
    offer("moving-on", "64 MiB used and freed in 8 places in turn", {64, nodes, 1, 10}, moving_on);
  }
  return menu.finish();
}

}  // namespace
}  // namespace poolalloc::bench

int main(int argc, char** argv) { return poolalloc::bench::run({argv, static_cast<size_t>(argc)}); }
