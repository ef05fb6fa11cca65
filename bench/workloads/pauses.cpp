// The dearest single call to the allocator, in CPU time, while a heap grows, churns, changes its
// sizes and empties. A case is named pauses/CONDITION/HEAP.
#include <sys/prctl.h>
#include <sys/resource.h>

#include <algorithm>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

// The thread's CPU clock is a system call, too dear to read around every call. So it is read when
// kGrain has passed on the wall clock, and a call is charged the lesser of its wall time and the
// CPU time since the last reading. That is too much by kGrain at most.
class Stopwatch {
 public:
  template <typename Call>
  void time(Call call) {
    uint64_t start = now_ns();
    if (start - read_at_ > kGrainNs) start = read();
    call();
    const uint64_t wall = now_ns() - start;
    if (wall < kGrainNs) return note(static_cast<double>(wall) / 1e6, false);
    const double cpu_before = cpu_;
    const long faults_before = faults_;
    read();
    note(std::min(static_cast<double>(wall) / 1e6, (cpu_ - cpu_before) * 1e3),
         faults_ != faults_before);
  }

  void report_all() const {
    report("worst_ms", worst_);
    report("worst_without_faults_ms", worst_without_faults_);
    report("calls_over_1_ms", over_);
  }

 private:
  static constexpr uint64_t kGrainNs = 50'000;

  uint64_t read() {
    rusage usage{};
    getrusage(RUSAGE_THREAD, &usage);
    faults_ = usage.ru_minflt;
    cpu_ = cpu_seconds(CLOCK_THREAD_CPUTIME_ID);
    return read_at_ = now_ns();
  }

  void note(double milliseconds, bool faulted) {
    worst_ = std::max(worst_, milliseconds);
    if (!faulted) worst_without_faults_ = std::max(worst_without_faults_, milliseconds);
    if (milliseconds > 1) ++over_;
  }

  uint64_t read_at_ = 0;
  double cpu_ = 0;
  long faults_ = 0;
  double worst_ = 0;
  double worst_without_faults_ = 0;
  double over_ = 0;
};

void life_of_a_heap(size_t bytes) {
  constexpr size_t kSize = 512;
  constexpr size_t kLaterSize = 1000;
  const std::span<void*> blocks = mapped_array<void*>(bytes / kSize + 1);
  const size_t count = blocks.size();
  Random random(1);
  Stopwatch watch;
  const auto resize = [&](void*& block, size_t size) {
    watch.time([&] { block = block == nullptr ? std::malloc(size) : std::realloc(block, size); });
    touch(block, size);
  };
  const auto release = [&](void*& block) {
    if (block != nullptr) watch.time([&] { std::free(std::exchange(block, nullptr)); });
  };
  for (void*& block : blocks) resize(block, kSize);
  shuffle(blocks, random);
  for (void*& block : blocks.last(count / 16)) {
    release(block);
    resize(block, kSize);
  }
  for (void*& block : blocks.first(count / 2)) release(block);
  for (void*& block : blocks.first(count / 8)) resize(block, kLaterSize);
  for (void*& block : blocks.last(count / 32)) resize(block, kLaterSize);
  for (void*& block : blocks.first(count - count / 50)) release(block);
  watch.report_all();
}

struct Condition {
  const char* name;
  const char* description;
  void (*prepare)(const Menu& menu, size_t bytes);
};

constexpr auto kConditions = std::to_array<Condition>({
    {"thread", "with default settings", [](const Menu&, size_t) {}},
    {"no-thread", "with POOLALLOC_THREAD=0",
     [](const Menu& menu, size_t) { menu.require_setting("POOLALLOC_THREAD", "0"); }},
    {"confined", "after no_new_privs",
     [](const Menu&, size_t) {
       if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0) fail("cannot give up new privileges");
     }},
    {"limit", "that is 88% of POOLALLOC_MEMORY_LIMIT", limit_near},
});

}  // namespace

void limit_near(const Menu& menu, size_t live_bytes) {
  menu.require_setting("POOLALLOC_MEMORY_LIMIT", Text("%zu", live_bytes / 88 * 100));
}

void offer_pauses(Menu& menu) {
  const size_t machine = static_cast<size_t>(sysconf(_SC_PHYS_PAGES)) * getpagesize();
  for (const Condition& condition : kConditions) {
    for (const size_t bytes : {256 * kMiB, 2 * kGiB, 8 * kGiB}) {
      if (!menu.offer(Text("pauses/%s/%s", condition.name, size_name(bytes).c_str()),
                      Text("The dearest call in the life of a heap %s", condition.description))) {
        continue;
      }
      if (scaled(bytes) > machine / 3 * 2) fail("this machine has too little memory");
      condition.prepare(menu, scaled(bytes));
      run_threads(1, [](size_t) {});  // as any server has
      life_of_a_heap(scaled(bytes));
    }
  }
}

}  // namespace poolalloc::bench
