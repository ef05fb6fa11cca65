// One bit that says "this chain may hold something", in a word shared by 16 shards.
#pragma once

#include <atomic>
#include <cstdint>

#include "pool/platform.hpp"

namespace poolalloc::pool {

// The owner pushes, then looks at the bit and sets it if it is clear. Whoever finds the chain
// empty clears the bit, then looks at the chain and sets the bit again if it holds anything. All
// four steps are sequentially consistent, so at least one side sees the other's write and no value
// is left without a bit. A pop that succeeds leaves the bit alone: an owner that pushes and pops
// by turns only reads the shared word.
template <typename Platform = NativePlatform>
class NonemptyBit {
 public:
  using Word = typename Platform::template Atomic<uint64_t>;
  static constexpr uint32_t kShardsPerWord = 16;  // more would contend for its cache line

  NonemptyBit(Word& word, uint32_t shard)
      : word_(word), bit_(uint64_t{1} << shard % kShardsPerWord) {}

  bool is_set() const { return (word_.load(std::memory_order_seq_cst) & bit_) != 0; }

  // Call after a push.
  void set() const {
    if (!is_set()) word_.fetch_or(bit_, std::memory_order_seq_cst);
  }

  // Call after a failed pop.
  template <typename HoldsAnything>
  void clear_unless(HoldsAnything&& holds_anything) const {
    word_.fetch_and(~bit_, std::memory_order_seq_cst);
    if (holds_anything()) set();
  }

 private:
  Word& word_;
  const uint64_t bit_;
};

}  // namespace poolalloc::pool
