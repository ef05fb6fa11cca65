// Each operation at each size and count, to find the cliffs that no chosen workload shows. A cell
// is named sweep/OPERATION/SIZE/COUNT. A pass allocates COUNT blocks and frees them all, as
// allocators differ in which of the two calls does the work. The first pass is not timed.
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <bit>

#include "harness/harness.hpp"

namespace poolalloc::bench {
namespace {

constexpr auto kSizes = std::to_array<size_t>({8, 48, 200, 1000, 4 * kKiB, 20 * kKiB, 100 * kKiB,
                                               512 * kKiB, 3 * kMiB, 32 * kMiB, 256 * kMiB});
constexpr auto kCounts = std::to_array<size_t>({1, 16, 256, 4 * kKiB, 64 * kKiB, kMiB});
constexpr size_t kMostBytes = 128 * kMiB;  // in a cell of several blocks
constexpr double kSeconds = 0.015;

using Blocks = std::span<void*>;

// Only the ends, so that the time of a big block is the allocator's and not that of filling it.
void* touch_ends(void* block, size_t size) {
  char* bytes = checked(block);
  bytes[0] = bytes[size - 1] = 1;
  escape(block);
  return block;
}

void allocate_all(Blocks blocks, size_t size) {
  for (void*& block : blocks) block = touch_ends(std::malloc(size), size);
}

void free_all(Blocks blocks) {
  for (void* block : blocks) std::free(block);
}

template <typename Pass>
void time_cell(Blocks blocks, Pass pass) {
  pass();
  time_passes(kSeconds, blocks.size(), pass);
}

void in_order(Blocks blocks, size_t size) {
  time_cell(blocks, [=] {
    allocate_all(blocks, size);
    free_all(blocks);
  });
}

void in_reverse(Blocks blocks, size_t size) {
  time_cell(blocks, [=] {
    allocate_all(blocks, size);
    for (size_t left = blocks.size(); left > 0; --left) std::free(blocks[left - 1]);
  });
}

void shuffled(Blocks blocks, size_t size) {
  const std::span<uint32_t> order = mapped_array<uint32_t>(blocks.size());
  Random random(1);
  for (uint32_t index = 0; index < order.size(); ++index) {
    order[index] = index;
    std::swap(order[index], order[random.below(index + 1)]);
  }
  time_cell(blocks, [=] {
    allocate_all(blocks, size);
    for (const uint32_t index : order) std::free(blocks[index]);
  });
}

void from_another_thread(Blocks blocks, size_t size) {
  enum Turn { kAllocate, kFree, kStop };
  std::atomic<Turn> turn = kAllocate;
  const auto wait_out = [&](Turn other) {
    while (turn.load() == other) sched_yield();
    return turn.load();
  };
  run_threads(2, [&](size_t index) {
    if (index == 0) {
      time_cell(blocks, [&] {
        allocate_all(blocks, size);
        turn.store(kFree);
        wait_out(kFree);
      });
      turn.store(kStop);
    } else {
      for (; wait_out(kAllocate) != kStop; turn.store(kAllocate)) free_all(blocks);
    }
  });
}

void zeroed(Blocks blocks, size_t size) {
  time_cell(blocks, [=] {
    for (void*& block : blocks) block = touch_ends(std::calloc(1, size), size);
    free_all(blocks);
  });
}

void resized(Blocks blocks, size_t from, size_t to) {
  time_cell(blocks, [=] {
    allocate_all(blocks, from);
    for (void*& block : blocks) block = touch_ends(std::realloc(block, to), to);
    free_all(blocks);
  });
}

void aligned(Blocks blocks, size_t size) {
  const size_t alignment = std::clamp<size_t>(std::bit_floor(size), 32, 4 * kMiB);
  time_cell(blocks, [=] {
    for (void*& block : blocks) {
      if (posix_memalign(&block, alignment, size) != 0) fail("out of memory");
      touch_ends(block, size);
    }
    free_all(blocks);
  });
}

struct Operation {
  const char* name;
  const char* description;
  void (*run)(Blocks blocks, size_t size);
  size_t fewest_blocks = 1;
};

constexpr auto kOperations = std::to_array<Operation>({
    {"malloc", "malloc, freed in order", in_order},
    {"reverse", "malloc, freed in reverse", in_reverse, 2},
    {"shuffled", "malloc, freed shuffled", shuffled, 2},
    {"remote", "malloc, freed by another thread", from_another_thread},
    {"calloc", "calloc", zeroed},
    {"realloc-up", "realloc up from half the size",
     [](Blocks blocks, size_t size) { resized(blocks, size / 2, size); }},
    {"realloc-down", "realloc down to half the size",
     [](Blocks blocks, size_t size) { resized(blocks, size, size / 2); }},
    {"aligned", "aligned to about the size", aligned},
});

void offer_cells(Menu& menu, const Operation& operation) {
  for (const size_t size : kSizes) {
    for (const size_t count : kCounts) {
      if (count < operation.fewest_blocks || (count > 1 && size * count > kMostBytes)) continue;
      if (menu.offer(Text("sweep/%s/%s/%s", operation.name, size_name(size).c_str(),
                          size_name(count).c_str()),
                     operation.description)) {
        operation.run(mapped_array<void*>(count), size);
      }
    }
  }
}

}  // namespace
}  // namespace poolalloc::bench

int main(int argc, char** argv) {
  using namespace poolalloc::bench;
  Menu menu({argv, static_cast<size_t>(argc)});
  for (const Operation& operation : kOperations) offer_cells(menu, operation);
  return menu.finish();
}
