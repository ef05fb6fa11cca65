// A program's cache of blocks, which evicts at random.
#pragma once

#include <bit>

#include "harness/harness.hpp"

namespace poolalloc::bench {

// A range of block sizes, from 8 bytes.
struct Sizes {
  size_t low;
  size_t high;
  bool by_doublings = false;  // each equally likely, between two powers of two

  size_t draw(Random& random) const {
    return by_doublings ? random.log_uniform(std::countr_zero(low), std::countr_zero(high))
                        : random.between(low, high);
  }
};

class Cache {
 public:
  Cache() = default;
  // The table of entries lies outside the heap, and is resident from the start.
  Cache(size_t most_entries, uint64_t seed)
      : entries_(mapped_array<void*>(most_entries)), random_(seed) {}

  // Evicts until the rest fits.
  void set_budget(size_t bytes) {
    budget_ = bytes;
    make_room(0);
  }

  // Takes over a block from allocate_touched.
  void adopt(void* block) {
    make_room(touched_size(block));
    keep(block);
  }

  // Adds entries of about `bytes` in all. The next call makes up for any excess.
  void add(size_t bytes, Sizes sizes) {
    for (wanted_ += bytes; added_ < wanted_;) {
      const size_t size = sizes.draw(random_);
      make_room(size);
      keep(allocate_touched(size));
      added_ += size;
    }
  }

  void fill(size_t budget, Sizes sizes) {
    set_budget(budget);
    add(budget - live_, sizes);
  }

  [[nodiscard]] size_t budget() const { return budget_; }
  [[nodiscard]] size_t live() const { return live_; }

 private:
  void keep(void* block) {
    entries_[count_++] = block;
    live_ += touched_size(block);
  }

  void make_room(size_t size) {
    while (count_ == entries_.size() || (count_ > 0 && live_ + size > budget_)) {
      void*& chosen = entries_[random_.below(count_)];
      live_ -= touched_size(chosen);
      std::free(chosen);
      chosen = entries_[--count_];
    }
  }

  std::span<void*> entries_;
  Random random_{0};
  size_t count_ = 0;
  size_t live_ = 0;
  size_t budget_ = 0;
  size_t wanted_ = 0;
  size_t added_ = 0;
};

}  // namespace poolalloc::bench
