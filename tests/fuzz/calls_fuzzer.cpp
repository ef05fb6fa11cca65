// The input is a sequence of allocator calls on a few slots, mixed with epochs, releases and moves
// to another CPU. Each result is checked against a model of the live blocks, and the heap against
// its own invariants. The POOLALLOC_ options apply.
#include <sched.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <map>
#include <span>
#include <vector>

#include "api/allocate.hpp"
#include "api/startup.hpp"
#include "base/bits.hpp"
#include "poolalloc/poolalloc.h"
#include "reclaim/chunks.hpp"
#include "reclaim/reclaimer.hpp"
#include "require.hpp"
#include "stats/census.hpp"
#include "stats/verify.hpp"

namespace poolalloc {
namespace {

constexpr size_t kSlots = 16;
constexpr size_t kImpossible = size_t{1} << 60;
// Of the bytes and the blocks that one input may ask for, to keep it quick.
constexpr size_t kByteBudget = 512 * kMiB;
constexpr size_t kBlockBudget = 4000;

struct Live {
  unsigned char* start = nullptr;
  size_t size = 0;
  unsigned char stamp = 0;
};

// Calls `visit(offset)` for a few bytes at each end of a block and in its middle.
template <typename Visit>
void for_each_probe(size_t size, Visit visit) {
  for (const size_t offset : {size_t{0}, size_t{7}, size_t{8}, size / 2, size - 8, size - 1}) {
    if (offset < size) visit(offset);
  }
}

void verify_heap() {
  const char* fault = stats::verify();
  require(fault == nullptr, fault);
}

// An epoch would drain the caches first. This changes the tags of the blocks in them.
void close_spans() {
  heap::ChunkCursor cursor;
  reclaim::Work work(reclaim::Work::kUnbounded);
  reclaim::close_spans(heap::domain(0).small_pages, cursor, cache::Classes().set(), true, work);
}

void move_to_cpu(size_t choice) {
  static const std::vector<int> cpus = [] {
    cpu_set_t set;
    std::vector<int> allowed;
    require(sched_getaffinity(0, sizeof set, &set) == 0, "the CPUs are known");
    for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
      if (CPU_ISSET(cpu, &set)) allowed.push_back(cpu);
    }
    return allowed;
  }();
  cpu_set_t set{};
  CPU_SET(cpus[choice % cpus.size()], &set);
  sched_setaffinity(0, sizeof set, &set);
}

class Run {
 public:
  explicit Run(std::span<const uint8_t> input) : input_(input) {}

  void play() {
    while (!input_.empty() && bytes_ < kByteBudget && blocks_ < kBlockBudget) step();
    verify_heap();
    for (std::vector<Live>& slot : slots_) free_every(slot, 1, false);
    poolalloc_set_memory_limit(0);
    poolalloc_release();
    verify_heap();
    static stats::Census census;
    stats::take_census(census);
    require(census.in_use == 0, "nothing is in use once all is freed");
  }

 private:
  size_t byte() {
    if (input_.empty()) return 0;
    const size_t value = input_.front();
    input_ = input_.subspan(1);
    return value;
  }

  // Clusters on both sides of round numbers, where size classes and page counts change.
  size_t size() {
    const size_t scale = byte();
    const size_t detail = byte();
    if (scale == 255) return (detail < 128 ? SIZE_MAX : SIZE_MAX / 2 + 192) - detail;
    const size_t shift = scale < 240 ? scale % 16 : scale - 232;
    return minus_or_zero(((detail >> 3) << shift) + (detail & 7), 3);
  }

  void step() {
    const size_t code = byte();
    std::vector<Live>& slot = slots_[code % kSlots];
    switch (code / kSlots) {
      case 0:
      case 1:
        return allocate_many(slot, 1);
      case 2:
        return allocate_many(slot, byte() * 4);
      case 3:
        return allocate_zeroed(slot);
      case 4:
        return allocate_aligned(slot);
      case 5:
      case 6:
        return reallocate(slot);
      case 7:
        return free_every(slot, 1, false);
      case 8:
        return free_every(slot, 1, true);
      case 9:
      case 10:
        return free_every(slot, byte() + 1, false);
      case 11:
        return code % 4 == 0 ? close_spans() : static_cast<void>(reclaim::run_epoch());
      case 12:
        return static_cast<void>(poolalloc_release());
      case 13:
        return poolalloc_set_memory_limit(byte() * kMiB / 4);
      case 14:
        return move_to_cpu(code);
      default:
        return verify_heap();
    }
  }

  void allocate_many(std::vector<Live>& slot, size_t count) {
    const size_t bytes = size();
    for (; count != 0 && bytes_ < kByteBudget; --count) adopt(slot, api::allocate(bytes), bytes);
  }

  void allocate_zeroed(std::vector<Live>& slot) {
    const size_t bytes = size();
    auto* block = static_cast<unsigned char*>(api::allocate_zeroed(bytes));
    if (block != nullptr) {
      // Earlier blocks left their stamps anywhere, so all of it is read where that is quick.
      const size_t head = std::min(bytes, kMiB);
      require(head == 0 || (*block == 0 && std::memcmp(block, block + 1, head - 1) == 0),
              "calloc gives zeros");
      for_each_probe(bytes, [&](size_t i) { require(block[i] == 0, "calloc gives zeros"); });
    }
    adopt(slot, block, bytes);
  }

  void allocate_aligned(std::vector<Live>& slot) {
    const size_t alignment = size_t{1} << byte() % 27;
    const size_t bytes = size();
    void* block = api::allocate_aligned(bytes, alignment);
    require(address_of(block) % alignment == 0, "a block has the alignment asked for");
    bytes_ += alignment;
    adopt(slot, block, bytes);
    // Only a block of the default alignment may be freed by size alone.
    if (block != nullptr) extents_[address_of(block)].aligned = true;
  }

  void reallocate(std::vector<Live>& slot) {
    const size_t bytes = size();
    if (slot.empty()) return adopt(slot, api::reallocate(nullptr, bytes), bytes);
    const Live old = slot.back();
    check_stamp(old.start, old, old.size);
    void* block = api::reallocate(old.start, bytes);
    if (block != nullptr || bytes == 0) {
      slot.pop_back();
      extents_.erase(address_of(old.start));
    }
    if (bytes == 0) return require(block == nullptr, "realloc to 0 frees");
    if (block != nullptr) check_stamp(block, old, bytes);
    adopt(slot, block, bytes);
  }

  void free_every(std::vector<Live>& slot, size_t stride, bool sized) {
    size_t kept = 0;
    for (size_t i = 0; i < slot.size(); ++i) {
      const Live live = slot[i];
      // Odd strides free one block in so many; even strides keep one, as survivors in their spans.
      if ((i % stride == 0) == (stride % 2 == 0)) {
        slot[kept++] = live;
        continue;
      }
      check_stamp(live.start, live, live.size);
      const bool aligned = extents_.extract(address_of(live.start)).mapped().aligned;
      errno = EDOM;
      sized && !aligned ? api::deallocate_sized(live.start, live.size)
                        : api::deallocate(live.start);
      require(errno == EDOM, "free leaves errno alone");
    }
    slot.resize(kept);
  }

  void adopt(std::vector<Live>& slot, void* block, size_t bytes) {
    require((block == nullptr) == (bytes >= kImpossible), "only impossible sizes fail");
    if (block == nullptr) return require(errno == ENOMEM, "failure sets ENOMEM");
    const uintptr_t start = address_of(block);
    const size_t usable = api::usable_size(block);
    require(start % 16 == 0 && usable >= bytes, "a block is aligned and big enough");
    const uintptr_t end = start + std::max(usable, size_t{1});
    const auto after = extents_.lower_bound(start);
    require(after == extents_.end() || after->first >= end, "blocks do not overlap");
    require(after == extents_.begin() || std::prev(after)->second.end <= start,
            "blocks do not overlap");
    extents_.emplace_hint(after, start, Extent{end});

    const Live live{static_cast<unsigned char*>(block), bytes,
                    static_cast<unsigned char>(++blocks_ % 255 + 1)};
    for_each_probe(bytes, [&](size_t i) { live.start[i] = live.stamp; });
    slot.push_back(live);
    bytes_ += bytes;
  }

  // Checks the first `limit` bytes of a block that may have moved to `block`.
  static void check_stamp(const void* block, const Live& live, size_t limit) {
    const auto* bytes = static_cast<const unsigned char*>(block);
    for_each_probe(live.size, [&](size_t i) {
      require(i >= limit || bytes[i] == live.stamp, "a live block keeps its contents");
    });
  }

  struct Extent {
    uintptr_t end;
    bool aligned = false;
  };

  std::span<const uint8_t> input_;
  std::vector<Live> slots_[kSlots];
  std::map<uintptr_t, Extent> extents_;
  size_t bytes_ = 0;
  size_t blocks_ = 0;
};

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  api::ensure_started();
  Run({data, size}).play();
  return 0;
}

}  // namespace poolalloc
