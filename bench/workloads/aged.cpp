// Data that is built and torn down again and again. The order of one round's frees decides where
// the next round's blocks lie, and so how fast the program walks them.
#include <sched.h>

#include <algorithm>
#include <list>
#include <map>
#include <set>
#include <unordered_map>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

// Three standard containers that grow side by side.
class Containers {
 public:
  explicit Containers(size_t count) : count_(count) {
    for (size_t key = 0; key < count; ++key) {
      queue_.push_back(key);
      sorted_.emplace(key, key);
      hashed_.emplace(key * kSpread, key);
    }
  }

  void walk() const {
    size_t sum = 0;
    for (const auto& [key, value] : sorted_) sum += value;
    for (const auto& [key, value] : hashed_) sum -= value;
    for (const size_t value : queue_) sum += value;
    if (sum != count_ * (count_ - 1) / 2) fail("a node was overwritten");
  }

  void thin() {
    for (size_t key = 0; key < count_; key += 3) {
      sorted_.erase(key);
      hashed_.erase(key * kSpread);
    }
  }

  // Of the map's nodes, those that lie shortly after the one before.
  [[nodiscard]] double share_in_order() const {
    constexpr uintptr_t kNear = 512;
    double near = 0;
    uintptr_t previous = 0;
    for (const auto& entry : sorted_) {
      const auto address = reinterpret_cast<uintptr_t>(&entry);
      if (address - std::exchange(previous, address) <= kNear) ++near;
    }
    return near / static_cast<double>(sorted_.size());
  }

 private:
  static constexpr size_t kSpread = 7919;

  size_t count_;
  std::list<size_t> queue_;
  std::map<size_t, size_t> sorted_;
  std::unordered_map<size_t, size_t> hashed_;
};

void containers() {
  constexpr size_t kRounds = 6;
  const size_t count = scaled(300'000);
  const double start = now();
  for (size_t round = 0; round < kRounds; ++round) {
    Containers all(count);
    for (size_t walk = 0; walk < 4; ++walk) all.walk();
    all.thin();
    all.walk();
  }
  report_time(now() - start, kRounds * count);
}

void order_after_rebuilding(size_t count) {
  for (size_t round = 0; round < 4; ++round) Containers(count).thin();
  report("share_in_order", Containers(count).share_in_order());
}

// Each round fills a tree in runs of ascending keys, and a list. Both are walked, then freed in
// an order that differs from round to round: as built, backwards, by key, or at random.
void rebuilt() {
  constexpr size_t kRun = 64;
  const size_t count = (scaled(100'000) / kRun + 1) * kRun;
  constexpr size_t kRounds = 20;
  using Tree = std::set<size_t>;
  using List = std::list<std::array<size_t, 2>>;
  struct Entry {
    Tree::iterator node;
    List::iterator link;
  };
  const std::span<Entry> entries = mapped_array<Entry>(count);
  const std::span<size_t> runs = mapped_array<size_t>(count / kRun);
  for (size_t run = 0; run < runs.size(); ++run) runs[run] = run * kRun;
  Random random(1);
  const double start = now();
  for (size_t round = 0; round < kRounds; ++round) {
    Tree tree;
    List list;
    shuffle(runs, random);
    for (size_t index = 0; index < count; ++index) {
      const size_t key = runs[index / kRun] + index % kRun;
      entries[index] = {tree.insert(key).first, list.insert(list.end(), {key, round})};
    }
    for (size_t walk = 0; walk < 4; ++walk) {
      size_t sum = 0;
      for (const size_t key : tree) sum += key;
      for (const auto& link : list) sum -= link[0];
      if (sum != 0) fail("a node was overwritten");
      escape(&tree);
    }
    if (round % 4 == 0) shuffle(entries, random);
    if (round % 4 == 1) std::reverse(entries.begin(), entries.end());
    if (round % 4 == 2) continue;  // the destructors go by key
    for (const Entry& entry : entries) {
      tree.erase(entry.node);
      list.erase(entry.link);
    }
  }
  report_time(now() - start, kRounds * count);
}

// Threads that start on one CPU, and keep a counter in their first block, would later fight over
// any cache line that two of those blocks share.
void first_blocks() {
  constexpr size_t kThreads = 16;
  constexpr size_t kLine = 64;
  for (size_t left = 20'000; left > 0; --left) allocate_touched(16);
  cpu_set_t one{};
  CPU_SET(sched_getcpu(), &one);
  if (sched_setaffinity(0, sizeof one, &one) != 0) fail("cannot stay on one CPU");
  pthread_barrier_t all_made;
  pthread_barrier_init(&all_made, nullptr, kThreads);
  std::array<uintptr_t, kThreads> lines{};
  run_threads(kThreads, [&](size_t index) {
    lines[index] = reinterpret_cast<uintptr_t>(allocate_touched(16)) / kLine;
    pthread_barrier_wait(&all_made);
  });
  const auto is_shared = [&](uintptr_t line) { return std::ranges::count(lines, line) > 1; };
  report("share_sharing", static_cast<double>(std::ranges::count_if(lines, is_shared)) / kThreads);
}

constexpr auto kWorkloads = std::to_array<Workload>({
    {"aged/containers",
     "std::map, std::list and std::unordered_map of 300,000: built, walked, thinned, freed, 6 "
     "times",
     containers},
    {"aged/rebuilt", "A tree and a list of 100,000, built and freed in another order, 20 times",
     rebuilt},
    {"order/counters", "The share of 16 new threads whose first block shares a line with another's",
     first_blocks},
});

}  // namespace

void offer_aged_heaps(Menu& menu) {
  menu.offer_all(kWorkloads);
  for (const size_t count : {1000, 3000, 10'000, 30'000, 100'000, 300'000, 1'000'000}) {
    if (menu.offer(
            Text("order/rebuilt-%zu", count),
            "The share of a map's nodes in ascending order, when it is built a fifth time")) {
      order_after_rebuilding(scaled(count));
    }
  }
}

}  // namespace poolalloc::bench
