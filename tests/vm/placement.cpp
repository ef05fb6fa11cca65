// Pins a thread to every CPU and reports how many of the blocks that each gets lie on its node:
// in a fresh heap, and after rounds in which every block is freed by a thread half the machine
// away.
//
// Prints "fresh F crossed C bound B threads T". F and C are the worst thread's percentages, and B
// is the percentage of threads whose memory prefers their node. Threads on nodes without usable
// memory take part but are not counted.
//
//   --node N      count blocks on node N instead
//   --later CMD   run CMD once the process has threads, before choosing the CPUs
#include <linux/mempolicy.h>
#include <sched.h>

#include <algorithm>
#include <barrier>
#include <cstdint>
#include <string_view>
#include <thread>
#include <vector>

#include "vm/page_nodes.hpp"

namespace poolalloc::vm {
namespace {

constexpr size_t kBlocks = 4000;
constexpr int kRounds = 6;
constexpr int kMaxIds = 64;

struct Worker {
  int cpu = 0;
  std::vector<void*> blocks = std::vector<void*>(kBlocks);
  bool counted = false;
  bool bound = false;
  double fresh = 0;
  double crossed = 0;
};

bool pin(int cpu) {
  cpu_set_t mask = {};
  CPU_SET(cpu, &mask);
  return sched_setaffinity(0, sizeof mask, &mask) == 0;
}

// Mostly up to 512 bytes; one in 16 up to 8 KiB, and one in 256 up to 256 KiB.
void* allocate_touched(uint64_t& random) {
  random = random * 6364136223846793005 + 1442695040888963407;
  const uint64_t kind = random >> 56;
  const size_t largest = kind == 0 ? 256 << 10 : kind < 16 ? 8 << 10 : 512;
  auto* block = static_cast<char*>(malloc(1 + (random >> 24) % largest));
  require(block != nullptr, "malloc");
  *block = 1;
  return block;
}

bool may_use(unsigned node) {
  uint64_t nodes = 0;
  require(syscall(SYS_get_mempolicy, nullptr, &nodes, kMaxIds, 0, MPOL_F_MEMS_ALLOWED) == 0,
          "get_mempolicy");
  return (nodes >> node & 1) != 0;
}

bool prefers(void* address, unsigned node) {
  int policy = 0;
  uint64_t nodes = 0;
  require(syscall(SYS_get_mempolicy, &policy, &nodes, kMaxIds, address, MPOL_F_ADDR) == 0,
          "get_mempolicy");
  return policy == MPOL_PREFERRED && nodes == uint64_t{1} << node;
}

void work(Worker& self, const Worker& partner, std::barrier<>& barrier, int expected_node) {
  unsigned node = 0;
  require(pin(self.cpu) && getcpu(nullptr, &node) == 0, "pinning");
  if (expected_node >= 0) node = expected_node;
  self.counted = may_use(node);

  uint64_t random = self.cpu;
  for (void*& block : self.blocks) block = allocate_touched(random);
  self.fresh = share_on_node(self.blocks, node);
  std::vector<void*> next(kBlocks);
  for (int round = 0; round < kRounds; ++round) {
    barrier.arrive_and_wait();
    for (size_t i = 0; i < kBlocks; ++i) {
      free(partner.blocks[i]);
      next[i] = allocate_touched(random);
    }
    barrier.arrive_and_wait();
    self.blocks.swap(next);
    self.crossed += share_on_node(self.blocks, node) / kRounds;
  }
  self.bound = prefers(self.blocks.back(), node);
}

// Leaves freed blocks from before the first thread, on the first CPU's node, for others to find.
void use_heap_single_threaded() {
  uint64_t random = 99;
  std::vector<void*> blocks(kBlocks);
  for (void*& block : blocks) block = allocate_touched(random);
  for (void* block : blocks) free(block);
}

void run(int expected_node, const char* later) {
  use_heap_single_threaded();
  std::thread([] {}).join();
  if (later != nullptr) require(system(later) == 0, later);

  std::vector<Worker> workers;
  for (int cpu = 0; cpu < kMaxIds; ++cpu) {
    if (pin(cpu)) workers.emplace_back().cpu = cpu;
  }
  const size_t count = workers.size();
  std::barrier<> barrier(static_cast<ptrdiff_t>(count));
  std::vector<std::thread> threads;
  for (size_t i = 0; i < count; ++i) {
    threads.emplace_back(
        [&, i] { work(workers[i], workers[(i + count / 2) % count], barrier, expected_node); });
  }
  for (std::thread& thread : threads) thread.join();

  double fresh = 100;
  double crossed = 100;
  int bound = 0;
  int counted = 0;
  for (const Worker& worker : workers) {
    if (!worker.counted) continue;
    fresh = std::min(fresh, worker.fresh);
    crossed = std::min(crossed, worker.crossed);
    bound += worker.bound ? 1 : 0;
    ++counted;
  }
  require(counted > 0, "no thread has memory on its node");
  printf("fresh %.1f crossed %.1f bound %d threads %d\n", fresh, crossed, 100 * bound / counted,
         counted);
}

}  // namespace
}  // namespace poolalloc::vm

int main(int count, char** words) {
  const std::string_view flag = count == 3 ? words[1] : "";
  if (count != 1 && flag != "--node" && flag != "--later") {
    fputs("usage: placement [--node N | --later COMMAND]\n", stderr);
    return 2;
  }
  poolalloc::vm::run(flag == "--node" ? static_cast<int>(strtol(words[2], nullptr, 10)) : -1,
                     flag == "--later" ? words[2] : nullptr);
}
