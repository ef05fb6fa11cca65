// One CPU's part of a ShardedPool.
#pragma once

#include <atomic>
#include <cstdint>

#include "base/bits.hpp"
#include "pool/chain.hpp"
#include "pool/nonempty_bit.hpp"
#include "pool/pin.hpp"
#include "pool/platform.hpp"

namespace poolalloc::pool {

// Where the values came from that `get` returned.
struct Counters {
  uint64_t head = 0;
  uint64_t stolen = 0;  // from the tail of a local chain
  uint64_t victim = 0;
  uint64_t probes = 0;  // tails that were tried, with or without success
};

// Chains, the pin that makes a thread their owner, and the grace periods of their rings. Each call
// keeps the chain's bit true. Counts are relaxed, as they order nothing.
template <typename T, uint32_t Chains, typename Platform = NativePlatform>
class alignas(kPadding) Shard {
  using Chain = PoolChain<T, Platform>;
  using Count = typename Platform::template Atomic<uint64_t>;

 public:
  enum class Push : uint8_t { kDone, kRefused, kPinTaken };

  Push push_head(uint32_t chain, T value, uint32_t limit, NonemptyBit<Platform> bit) {
    if (!pin_.try_take()) return Push::kPinTaken;
    const bool pushed = chains_[chain].push_head(value, limit, grace_);
    pin_.release();
    if (!pushed) return Push::kRefused;
    bit.set();
    return Push::kDone;
  }

  // Pops at the head, or at the tail if the pin is taken.
  T pop_own(uint32_t chain, bool victim, NonemptyBit<Platform> bit) {
    if (!pin_.try_take()) [[unlikely]]
      return steal(chain, victim, bit);
    const T value = chains_[chain].pop_head(grace_);
    if (value != T{}) {
      Count& count = popped_[victim ? 1 : 0];
      count.store(count.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    }
    pin_.release();
    if (value == T{}) review(chain, bit);
    return value;
  }

  [[gnu::noinline]] T steal(uint32_t chain, bool victim, NonemptyBit<Platform> bit) {
    const T value = pop_tail(chain, bit);
    (value != T{} ? stolen_[victim ? 1 : 0] : misses_).fetch_add(1, std::memory_order_relaxed);
    return value;
  }

  T pop_tail(uint32_t chain, NonemptyBit<Platform> bit) {
    const T value = chains_[chain].pop_tail(grace_);
    if (value == T{}) review(chain, bit);
    // Whoever unlinks rings also frees them, so they do not pile up between epochs.
    grace_.collect();
    return value;
  }

  uint32_t size(uint32_t chain) { return chains_[chain].size(grace_); }

  template <typename Visit>
  void for_each(uint32_t chain, Visit&& visit) {
    chains_[chain].for_each(grace_, visit);
  }

  void collect_rings(uint32_t kept_slots) {
    for (Chain& chain : chains_) {
      if (!chain.has_rings() || !pin_.try_take()) continue;
      chain.shrink(grace_, kept_slots);
      pin_.release();
    }
    grace_.collect();
  }

  void add_to(Counters& sum) const {
    const uint64_t locals = stolen_[0].load(std::memory_order_relaxed);
    const uint64_t victims = stolen_[1].load(std::memory_order_relaxed);
    sum.head += popped_[0].load(std::memory_order_relaxed);
    sum.stolen += locals;
    sum.victim += victims + popped_[1].load(std::memory_order_relaxed);
    sum.probes += locals + victims + misses_.load(std::memory_order_relaxed);
  }

  // `bit_of` maps a chain's index to its NonemptyBit.
  template <typename BitOf>
  void reset_after_fork(BitOf&& bit_of) {
    pin_.release();
    grace_.reset_after_fork();
    for (uint32_t chain = 0; chain < Chains; ++chain) {
      chains_[chain].reset_after_fork();
      if (chains_[chain].has_rings() && size(chain) != 0) bit_of(chain).set();
    }
  }

  // Nobody else may be using the shard.
  void free_rings() {
    for (Chain& chain : chains_) chain.destroy();
    grace_.collect();
  }

 private:
  [[gnu::noinline]] void review(uint32_t chain, NonemptyBit<Platform> bit) {
    bit.clear_unless([&] { return size(chain) != 0; });
  }

  // Written by the owner.
  Pin<Platform> pin_;
  Count popped_[2]{};  // locals, victims; the pin guards writes

  // Written by thieves.
  alignas(kPadding) typename Chain::RingGrace grace_;
  Count stolen_[2]{};  // locals, victims
  Count misses_{0};

  // Written only when a ring comes or goes.
  alignas(kPadding) Chain chains_[Chains];
};

}  // namespace poolalloc::pool
