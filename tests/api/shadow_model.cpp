#include "shadow_model.hpp"

#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <cinttypes>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>
#include <vector>

namespace shadow {
namespace {

constexpr size_t kSlots = 1500;
// Big blocks are stamped at both ends and at this interval. The map finds overlaps in between.
constexpr size_t kStampInterval = 256 << 10;
constexpr size_t kStampBytes = 4096;

class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}

  size_t below(size_t bound) {
    state_ = state_ * 6364136223846793005U + 1442695040888963407U;
    return (state_ >> 24) % bound;
  }

  template <typename T>
  const T& among(std::span<const T> choices) {
    return choices[below(choices.size())];
  }

  // Mostly small, with some of every magnitude to 64 MiB, and often beside a power of two.
  size_t size() {
    const size_t kind = below(1000);
    const size_t bits = kind < 750 ? 10 : kind < 960 ? 16 : kind < 997 ? 21 : 26;
    const size_t power = size_t{1} << (bits - below(7));
    return below(4) == 0 ? power - 1 + below(3) : below(power);
  }

  size_t alignment() { return size_t{16} << below(below(20) == 0 ? 19 : 9); }

 private:
  uint64_t state_;
};

struct Block {
  unsigned char* start = nullptr;
  size_t usable = 0;
  Request request = {};
  unsigned char stamp = 0;
  const char* origin = "";
  bool resizable = false;
  std::span<const Release> releases;
};

void require(bool holds, const Block& block, const char* fault) {
  if (holds) return;
  std::fprintf(stderr, "block %p of %zu bytes from %s %s\n", static_cast<void*>(block.start),
               block.request.size, block.origin, fault);
  std::abort();
}

// Visits the stamped stretches of a block of `usable` bytes, as far as they lie below `end`.
template <typename Visit>
void for_each_stretch(size_t usable, size_t end, Visit visit) {
  for (size_t offset = 0; offset < end; offset += kStampInterval) {
    visit(offset, std::min(kStampBytes, end - offset));
  }
  const size_t tail = usable - std::min(usable, kStampBytes);
  if (tail != 0 && tail < end) visit(tail, end - tail);
}

bool is_filled(const unsigned char* start, size_t length, unsigned char value) {
  return length == 0 || (start[0] == value && std::memcmp(start, start + 1, length - 1) == 0);
}

void require_stamp(const Block& block, size_t end) {
  for_each_stretch(block.usable, end, [&](size_t offset, size_t length) {
    require(is_filled(block.start + offset, length, block.stamp), block, "lost its contents");
  });
}

class Model {
 public:
  explicit Model(const Allocator& allocator) : allocator_(allocator) {}

  void step(Random& random) {
    if (random.below(4000) == 0) allocator_.trim();
    Slot& slot = slots_[random.below(kSlots)];
    const std::lock_guard guard(slot.mutex);
    if (slot.block.start == nullptr) {
      allocate(slot.block, random);
    } else if (slot.block.resizable && random.below(2) == 0) {
      resize(slot.block, random);
    } else {
      release(slot.block, random);
    }
  }

  // A burst of one size, which moves whole batches where single steps stay in the private lists.
  void burst(Random& random) {
    std::vector<Block> blocks(random.below(1500));
    const Request request = {.size = random.below(600), .alignment = 16};
    for (Block& block : blocks) allocate(block, allocator_.sources[0], request, random);
    for (Block& block : blocks) release(block, random);
  }

  void release_all(Random& random) {
    for (Slot& slot : slots_) {
      if (slot.block.start != nullptr) release(slot.block, random);
    }
  }

 private:
  struct Slot {
    std::mutex mutex;
    Block block;
  };

  void allocate(Block& block, Random& random) {
    const Source& source = random.among(allocator_.sources);
    Request request = {.size = random.size(), .alignment = 16};
    if ((source.promises & kAligned) != 0) request.alignment = random.alignment();
    if ((source.promises & kPageAligned) != 0) request.alignment = sysconf(_SC_PAGESIZE);
    allocate(block, source, request, random);
  }

  void allocate(Block& block, const Source& source, Request request, Random& random) {
    block = {.start = static_cast<unsigned char*>(source.allocate(request)),
             .request = request,
             .origin = source.name,
             .resizable = (source.promises & kResizable) != 0,
             .releases = source.releases};
    require(block.start != nullptr, block, "was refused");
    if ((source.promises & kZeroed) != 0) {
      require(is_filled(block.start, request.size, 0), block, "is not zeroed");
    }
    record(block, random);
  }

  void resize(Block& block, Random& random) {
    // Either anywhere, or a small step as a growing buffer takes.
    const size_t old_size = block.request.size;
    const size_t size =
        1 +
        (random.below(2) == 0 ? random.size() : old_size * 7 / 8 + random.below(old_size / 3 + 1));
    forget(block);
    block.start = static_cast<unsigned char*>(random.among(allocator_.resizes)(block.start, size));
    block.request = {.size = size, .alignment = 16};
    block.origin = "realloc";
    block.releases = allocator_.releases_after_resize;
    require(block.start != nullptr, block, "was refused");
    require_stamp(block, std::min(block.usable, size));
    record(block, random);
  }

  void release(Block& block, Random& random) {
    forget(block);
    random.among(block.releases)(block.start, block.request);
    block.start = nullptr;
  }

  void record(Block& block, Random& random) {
    const auto start = reinterpret_cast<uintptr_t>(block.start);
    require(start % block.request.alignment == 0, block, "is misaligned");
    block.usable = allocator_.usable_size(block.start);
    require(block.usable >= block.request.size, block, "is too small");
    block.stamp = 1 + random.below(255);
    for_each_stretch(block.usable, block.usable, [&](size_t offset, size_t length) {
      std::memset(block.start + offset, block.stamp, length);
    });

    const uintptr_t end = start + std::max<size_t>(block.usable, 1);
    const std::lock_guard guard(mutex_);
    const auto next = starts_by_end_.upper_bound(start);
    require(next == starts_by_end_.end() || next->second >= end, block, "overlaps another");
    starts_by_end_.emplace_hint(next, end, start);
  }

  void forget(const Block& block) {
    require_stamp(block, block.usable);
    require(allocator_.usable_size(block.start) == block.usable, block, "changed its size");
    const std::lock_guard guard(mutex_);
    starts_by_end_.erase(starts_by_end_.upper_bound(reinterpret_cast<uintptr_t>(block.start)));
  }

  const Allocator& allocator_;
  Slot slots_[kSlots];
  std::mutex mutex_;
  std::map<uintptr_t, uintptr_t> starts_by_end_;  // the live blocks; guarded by mutex_
};

struct Worker {
  Model* model;
  Random random;
  size_t steps;
  pthread_t thread;
};

void* work(void* argument) {
  auto& worker = *static_cast<Worker*>(argument);
  for (size_t step = 1; step <= worker.steps; ++step) {
    worker.model->step(worker.random);
    if (step % 2000 == 0) worker.model->burst(worker.random);
  }
  return nullptr;
}

}  // namespace

int run(const Allocator& allocator, int argument_count, char** arguments) {
  if (argument_count != 4) {
    std::fprintf(stderr, "usage: %s SEED THREADS STEPS\n", arguments[0]);
    return 2;
  }
  const uint64_t seed = std::strtoull(arguments[1], nullptr, 10);
  const size_t threads = std::max(1UL, std::strtoul(arguments[2], nullptr, 10));
  const size_t steps = std::strtoul(arguments[3], nullptr, 10);
  std::fprintf(stderr, "seed %" PRIu64 ", %zu threads of %zu steps\n", seed, threads, steps);

  Model model(allocator);
  // First alone, which the seed repeats exactly, then together on the blocks that are left.
  Worker alone = {&model, Random(seed), steps, {}};
  work(&alone);
  std::vector<Worker> workers;
  for (size_t index = 1; threads > 1 && index <= threads; ++index) {
    workers.push_back({&model, Random(seed + (index << 32)), steps, {}});
  }
  for (Worker& worker : workers) {
    if (pthread_create(&worker.thread, nullptr, work, &worker) != 0) std::abort();
  }
  for (Worker& worker : workers) pthread_join(worker.thread, nullptr);
  model.release_all(alone.random);
  return 0;
}

}  // namespace shadow
