// Heaps of which the program touches or keeps only a small part.
#include <malloc.h>
#include <sys/mman.h>

#include <algorithm>

#include "memory/cases.hpp"

namespace poolalloc::bench {
namespace {

constexpr auto kSizes =
    std::to_array<size_t>({8 * kKiB, 16 * kKiB, 128 * kKiB, kMiB, 8 * kMiB, 64 * kMiB});

void table(size_t size) { fill(checked(std::calloc(1, size)), 1); }

void stack(size_t size) { fill(checked(std::malloc(size)) + size - kSmallestPage, kSmallestPage); }

void buffer(size_t size) { fill(checked(std::malloc(size)), std::min(size / 16, 256 * kKiB)); }

struct Kind {
  const char* name;
  const char* use;
  void (*allocate)(size_t size);
  size_t fewest;

  [[nodiscard]] size_t count_of(size_t size) const {
    return std::clamp<size_t>(512 * kMiB / size, fewest, 20'000);
  }
};

// There are fewer big tables, as some allocators write every page of one.
constexpr auto kKinds = std::to_array<Kind>({
    {"tables", "from calloc, with one byte written", table, 32},
    {"stacks", "with the last 4 KiB written", stack, 200},
    {"buffers", "with the first sixteenth written, up to 256 KiB", buffer, 200},
});

// The program also faults outside the heap, which says nothing about how it uses its blocks.
void alone(const Kind& kind, size_t size) {
  const size_t count = scaled(kind.count_of(size));
  for (size_t index = 0; index < count; ++index) {
    kind.allocate(size);
    if (index % (count / 16 + 1) == 0) munmap(map_resident(2 * kMiB), 2 * kMiB);
  }
}

// The scratch buffers have the size of the blocks, so that each could take the other's place.
void mixed(const Kind& kind, size_t size) {
  const size_t count = scaled(kind.count_of(size));
  const size_t blocks_per_scratch = kind.count_of(size) * size / (192 * kMiB) + 1;
  Random random(1);
  for (size_t index = 1; index <= count; ++index) {
    kind.allocate(size);
    allocate_mixed(32 * kMiB / kind.count_of(size), random);
    if (index % blocks_per_scratch == 0) std::free(allocate_touched(size));
  }
}

void turning() {
  constexpr size_t kSize = 256 * kKiB;
  for (size_t left = scaled(512); left > 0; --left) allocate_touched(kSize);
  for (size_t left = scaled(2048); left > 0; --left) stack(kSize);
}

void interleaved() {
  for (size_t left = scaled(512); left > 0; --left) {
    allocate_touched(256 * kKiB);
    stack(kMiB);
  }
}

void doubling() {
  constexpr size_t kUsed = 1100 * kKiB;
  for (size_t left = scaled(200); left > 0; --left) {
    char* bytes = nullptr;
    for (size_t capacity = 0; capacity < kUsed;) {
      const size_t used = capacity;
      capacity = std::max<size_t>(64, 2 * capacity);
      bytes = checked(std::realloc(bytes, capacity));
      fill(bytes + used, std::min(capacity, kUsed) - used);
    }
  }
}

void shrunk() {
  constexpr size_t kUsed = 2100;
  for (size_t left = scaled(50'000); left > 0; --left) {
    escape(checked(std::realloc(touch(std::malloc(4 * kKiB), kUsed), kUsed)));
  }
}

void survivors() {
  BlockQueue blocks;
  for (size_t left = scaled(400 * kKiB); left > 0; --left) blocks.allocate(kKiB);
  blocks.free_all(1024);
  sleep_for(6 * scale());
}

constexpr auto kOtherCases = std::to_array<Workload>({
    {"sparse/turning", "512 blocks of 256 KiB that are filled, then 2,048 that are stacks",
     turning},
    {"sparse/interleaved", "512 filled blocks of 256 KiB, each followed by a stack of 1 MiB",
     interleaved},
    {"sparse/doubling", "200 buffers doubled by realloc until they hold 1,100 KiB", doubling},
    {"sparse/shrunk", "50,000 blocks of 4 KiB, each cut to 2,100 bytes by realloc", shrunk},
    {"sparse/survivors", "6 s after all but 1 in 1,024 of 400 MiB in blocks of 1 KiB were freed",
     survivors},
    {"sparse/survivors-trim", "The same after a malloc_trim",
     [] {
       survivors();
       malloc_trim(0);
     }},
});

}  // namespace

void offer_sparse_cases(Menu& menu) {
  for (const Kind& kind : kKinds) {
    for (const size_t size : kSizes) {
      const Text name("sparse/%s-%s", kind.name, size_name(size).c_str());
      if (menu.offer(
              name, Text("%zu blocks of %zu KiB %s", kind.count_of(size), size / kKiB, kind.use))) {
        alone(kind, size);
        report("held_mib", held_mib());
      }
      if (menu.offer(Text("%s-mixed", name.c_str()),
                     "The same among 32 MiB of small blocks, and scratch buffers of that size")) {
        mixed(kind, size);
        report("held_mib", held_mib());
      }
    }
  }
  for (const Workload& other : kOtherCases) {
    if (menu.offer(other.name, other.description)) {
      other.run();
      report("held_mib", held_mib());
    }
  }
}

}  // namespace poolalloc::bench
