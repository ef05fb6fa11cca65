// Fills the heap with MEBIBYTES of blocks, ROUNDS times, each time with larger blocks and on a new
// thread; with 0 rounds it allocates a few blocks and starts none. Prints
// "anonymous A limit L local P page S": resident KiB, poolalloc's soft limit in MiB, the
// percentage of the last round's blocks on the thread's node, and the page size in KiB.
#include <sched.h>

#include <cstring>
#include <thread>

#include "poolalloc/poolalloc.h"
#include "vm/page_nodes.hpp"

#pragma weak poolalloc_get_stats

namespace poolalloc::vm {
namespace {

// Unlike the counters in /proc/self/status, these are exact.
long anonymous_kib() {
  FILE* file = fopen("/proc/self/smaps_rollup", "r");
  require(file != nullptr, "smaps_rollup");
  char line[256];
  long kib = -1;
  while (fgets(line, sizeof line, file) != nullptr) {
    if (strncmp(line, "Anonymous:", 10) == 0) kib = strtol(line + 10, nullptr, 10);
  }
  fclose(file);
  return kib;
}

double fill(size_t bytes, size_t block_size) {
  std::vector<void*> blocks(bytes / block_size);
  for (void*& block : blocks) {
    block = malloc(block_size);
    require(block != nullptr, "malloc");
    *static_cast<char*>(block) = 1;
  }
  unsigned node = 0;
  require(getcpu(nullptr, &node) == 0, "getcpu");
  const double local = share_on_node(blocks, node);
  for (void* block : blocks) free(block);
  return local;
}

void run(size_t mebibytes, long rounds) {
  for (size_t size = 16; size <= 2048; size *= 2) fill(size, size);
  double local = 0;
  for (long round = 0; round < rounds; ++round) {
    std::thread([&] { local = fill(mebibytes << 20, 2048 + 512 * round); }).join();
  }
  const long anonymous = anonymous_kib();
  poolalloc_stats stats = {};
  if (&poolalloc_get_stats != nullptr) poolalloc_get_stats(&stats, sizeof stats);
  printf("anonymous %ld limit %lu local %.0f page %d\n", anonymous, stats.limit >> 20, local,
         getpagesize() >> 10);
}

}  // namespace
}  // namespace poolalloc::vm

int main(int count, char** words) {
  if (count != 3) {
    fputs("usage: footprint MEBIBYTES ROUNDS\n", stderr);
    return 2;
  }
  poolalloc::vm::run(strtoul(words[1], nullptr, 10), strtol(words[2], nullptr, 10));
}
