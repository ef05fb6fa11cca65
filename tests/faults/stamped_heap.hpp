// Blocks that know what they should contain, for tests that disturb the allocator.
#pragma once

#include <poolalloc/poolalloc.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <vector>

#include "api/require.h"
#include "heap/geometry.hpp"
#include "stats/census.hpp"
#include "stats/verify.hpp"

namespace faults {

// One thread at a time may use it. A refused request must come with ENOMEM, and is only counted.
class StampedHeap {
 public:
  void allocate(size_t size, size_t count = 1) {
    while (count-- != 0) keep(call(poolalloc_malloc, size), size);
  }

  void allocate_zeroed(size_t size, size_t count = 1) {
    while (count-- != 0) {
      void* start = call(poolalloc_calloc, size, 1);
      if (start != nullptr) require_zeros(static_cast<uint64_t*>(start), size);
      keep(start, size);
    }
  }

  void allocate_aligned(size_t size, size_t alignment) {
    void* start = call(poolalloc_aligned_alloc, alignment, size);
    REQUIRE(reinterpret_cast<uintptr_t>(start) % alignment == 0);
    keep(start, size);
  }

  void resize_last(size_t size) {
    if (blocks_.empty()) return;
    Block block = blocks_.back();
    void* start = call(poolalloc_realloc, block.words, size);
    if (start == nullptr) return require_stamp(block, block.size);
    blocks_.pop_back();
    block.words = static_cast<uint64_t*>(start);
    require_stamp(block, std::min(size, block.size));
    keep(start, size);
  }

  // Frees the first of every `interval` blocks.
  void free_some(size_t interval) {
    size_t kept = 0;
    for (size_t index = 0; index < blocks_.size(); ++index) {
      const Block block = blocks_[index];
      require_stamp(block, block.size);
      if (index % interval != 0) {
        blocks_[kept++] = block;
        continue;
      }
      errno = 0;
      poolalloc_free(block.words);
      REQUIRE(errno == 0);
    }
    blocks_.resize(kept);
  }

  void free_all() { free_some(1); }

  [[nodiscard]] size_t refusals() const { return refusals_; }

 private:
  struct Block {
    uint64_t* words;
    size_t size;  // a multiple of 8
    uint64_t stamp;
  };

  template <typename Function, typename... Arguments>
  void* call(Function function, Arguments... arguments) {
    errno = 0;
    void* start = function(arguments...);
    REQUIRE(errno == (start == nullptr ? ENOMEM : 0));
    refusals_ += start == nullptr ? 1 : 0;
    return start;
  }

  // Every word at first and ever fewer after that, so that big blocks cost few page faults.
  static size_t next_word(size_t word) { return word < 32 ? word + 1 : word * 4; }

  void keep(void* start, size_t size) {
    if (start == nullptr) return;
    const Block block = {static_cast<uint64_t*>(start), size, ++last_stamp_};
    for (size_t word = 0; word < size / 8; word = next_word(word)) block.words[word] = block.stamp;
    blocks_.push_back(block);
  }

  static void require_stamp(const Block& block, size_t size) {
    for (size_t word = 0; word < size / 8; word = next_word(word)) {
      REQUIRE(block.words[word] == block.stamp);
    }
  }

  // An earlier block would have left its stamp at the start of a page.
  static void require_zeros(uint64_t* words, size_t size) {
    require_stamp({words, size, 0}, size);
    for (size_t offset = 0; offset < size; offset += poolalloc::heap::kTileBytes) {
      REQUIRE(words[offset / 8] == 0);
    }
  }

  std::vector<Block> blocks_;
  uint64_t last_stamp_ = reinterpret_cast<uintptr_t>(this) << 16;
  size_t refusals_ = 0;
};

inline void require_consistent_heap() {
  if (const char* fault = poolalloc::stats::verify()) {
    fprintf(stderr, "the heap is inconsistent: %s\n", fault);
    abort();
  }
}

inline poolalloc_stats current_stats() {
  poolalloc_stats stats;
  REQUIRE(poolalloc_get_stats(&stats, sizeof stats) == 0);
  return stats;
}

}  // namespace faults
