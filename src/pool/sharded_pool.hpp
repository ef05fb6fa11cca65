// Free values, kept per CPU and aged by epochs.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <new>
#include <span>

#include "base/bits.hpp"
#include "pool/nonempty_bit.hpp"
#include "pool/platform.hpp"
#include "pool/shard.hpp"
#include "pool/shard_range.hpp"

namespace poolalloc::pool {

// Each lane is a pool of its own, with two chains in every shard: the local one, which takes new
// values, and the victim, which holds those of the epoch before. One bit per lane says which is
// which, so a rotation moves nothing. A thread that acts on a stale bit only makes a value age
// sooner or later than it would have.
//
// Any thread may use any shard index, and no call waits for another thread, except for the Lock of
// os::allocate_metadata when a ring or shard comes or goes. So hold no Lock while calling.
//
// All zero bits are an empty pool. T{} stands for "nothing" and cannot be stored.
template <typename T, uint32_t Lanes, typename Platform = NativePlatform>
class ShardedPool {
  template <typename U>
  using Atomic = typename Platform::template Atomic<U>;
  using PoolShard = Shard<T, 2 * Lanes, Platform>;
  using Push = typename PoolShard::Push;

 public:
  // Returns false if the value was not taken: the chain holds `limit` values, there is no memory,
  // or both this shard and its neighbour `within` the range are pinned.
  bool put(uint32_t shard, uint32_t lane, T value, uint32_t limit,
           ShardRange within = {0, Platform::kShards}, bool as_victim = false) {
    PoolShard* own = find(shard);
    if (own == nullptr) [[unlikely]]
      own = create(shard);
    if (own == nullptr) return false;
    const uint32_t chain = local_chain(lane) ^ (as_victim ? 1 : 0);
    const Push result = own->push_head(chain, value, limit, nonempty_bit(shard, chain));
    if (result == Push::kPinTaken) [[unlikely]]
      return put_next_door(shard, chain, value, limit, within);
    return result == Push::kDone;
  }

  // Looks at the own head, other shards' tails, the own victim and other victims, in that order.
  // `steal_order` lists ever wider ranges around `shard`. A miss with no bit set only reads.
  T get(uint32_t shard, uint32_t lane, std::span<const ShardRange> steal_order) {
    const uint32_t local = local_chain(lane);
    const T value = pop_own(shard, local, false);
    if (value != T{} || (shard_end() <= kGroup && !may_hold(lane))) return value;
    return get_slow(shard, local, steal_order);
  }

  // Locals become victims. Victims that were not dropped first become locals. Rotations of one
  // lane must not overlap.
  void rotate(uint32_t lane) {
    sides_[lane].store((local_chain(lane) & 1) ^ 1, std::memory_order_relaxed);
  }

  // Hands each victim to `sink`, which runs outside any pin and may use the pool. Returns how many.
  template <typename Sink>
  size_t drop_victims(uint32_t lane, Sink&& sink, size_t at_most = SIZE_MAX) {
    return drain_chains(local_chain(lane) ^ 1, sink, at_most);
  }

  // As drop_victims, but goes on to the locals.
  template <typename Sink>
  size_t drain(uint32_t lane, Sink&& sink, size_t at_most = SIZE_MAX) {
    const uint32_t local = local_chain(lane);
    const size_t victims = drain_chains(local ^ 1, sink, at_most);
    return victims + drain_chains(local, sink, at_most - victims);
  }

  // Stays true after the last value has gone, until a get or a drain has come up empty.
  bool may_hold(uint32_t lane) const {
    uint64_t bits = 0;
    for (uint32_t first = 0, end = shard_end(); first < end; first += kGroup) {
      // Relaxed: nothing is read on the strength of the answer.
      const auto* words = &groups_[first / kGroup].nonempty[2 * size_t{lane}];
      bits |= words[0].load(std::memory_order_relaxed) | words[1].load(std::memory_order_relaxed);
    }
    return bits != 0;
  }

  // Locals and victims. Exact at rest.
  size_t size(uint32_t lane) {
    size_t total = 0;
    for (const uint32_t chain : {2 * lane, 2 * lane + 1}) {
      any_nonempty(chain, 0, shard_end(), [&](uint32_t index) {
        total += find(index)->size(chain);
        return false;
      });
    }
    return total;
  }

  // Retires the rings of one shard's empty chains, but for one of up to `kept_slots` in each, and
  // frees those whose grace period is over. False if there is no such shard, nor any later one.
  bool collect_rings(uint32_t index, uint32_t kept_slots) {
    if (index >= shard_end()) return false;
    if (PoolShard* shard = find(index)) shard->collect_rings(kept_slots);
    return true;
  }

  // The same for all shards, keeping none.
  void collect_rings() {
    for_each_shard([](uint32_t, PoolShard& shard) { shard.collect_rings(0); });
  }

  // Exact at rest. Otherwise `visit` may miss values, or see ones that others have taken.
  template <typename Visit>
  void for_each(uint32_t lane, Visit&& visit) const {
    for_each_shard([&](uint32_t, PoolShard& shard) {
      shard.for_each(2 * lane, visit);
      shard.for_each(2 * lane + 1, visit);
    });
  }

  Counters counters() const {
    Counters sum;
    for_each_shard([&](uint32_t, const PoolShard& shard) { shard.add_to(sum); });
    return sum;
  }

  // For the child. The calling thread must not be inside another call on this pool, as it can be
  // when it forks in a signal handler. Values that vanished threads had in hand are lost.
  void reset_after_fork() {
    for_each_shard([&](uint32_t index, PoolShard& shard) {
      shard.reset_after_fork([&](uint32_t chain) { return nonempty_bit(index, chain); });
    });
  }

  // Frees all memory and forgets all values, leaving an empty pool. Nobody else may be using it,
  // hence the relaxed stores.
  void destroy() {
    for_each_shard([&](uint32_t index, PoolShard& shard) {
      shard.free_rings();
      discard(&shard);
      Group& group = groups_[index / kGroup];
      group.shards[index % kGroup].store(nullptr, std::memory_order_relaxed);
      for (auto& word : group.nonempty) word.store(0, std::memory_order_relaxed);
    });
  }

 private:
  static constexpr uint32_t kGroup =
      std::min(NonemptyBit<Platform>::kShardsPerWord, Platform::kShards);

  // All that a word's shards need lies together, so a small machine touches only the first group.
  struct Group {
    typename NonemptyBit<Platform>::Word nonempty[2 * Lanes]{};  // by chain
    Atomic<PoolShard*> shards[kGroup]{};
  };

  // Chains 2 * lane and 2 * lane + 1 take turns. Relaxed, because either is safe to use.
  uint32_t local_chain(uint32_t lane) const {
    return 2 * lane + sides_[lane].load(std::memory_order_relaxed);
  }

  NonemptyBit<Platform> nonempty_bit(uint32_t shard, uint32_t chain) {
    return {groups_[shard / kGroup].nonempty[chain], shard};
  }

  // Acquire pairs with create(). A shard whose bit was seen set is never null.
  PoolShard* find(uint32_t shard) const {
    return groups_[shard / kGroup].shards[shard % kGroup].load(std::memory_order_acquire);
  }

  // Relaxed: it publishes nothing but itself.
  uint32_t shard_end() const { return shard_end_.load(std::memory_order_relaxed); }

  [[gnu::noinline]] PoolShard* create(uint32_t index) {
    void* const memory = Platform::allocate(sizeof(PoolShard));
    if (memory == nullptr) return nullptr;
    auto* const shard = new (memory) PoolShard;
    // First, so that whoever finds the shard also finds it counted; the exchange below releases it.
    uint32_t end = shard_end();
    while (end <= index &&
           !shard_end_.compare_exchange_weak(end, index + 1, std::memory_order_relaxed)) {
    }
    PoolShard* winner = nullptr;
    // Releases this shard, or acquires the one that another thread made first.
    if (groups_[index / kGroup].shards[index % kGroup].compare_exchange_strong(
            winner, shard, std::memory_order_acq_rel)) {
      return shard;
    }
    discard(shard);
    return winner;
  }

  static void discard(PoolShard* shard) {
    shard->~PoolShard();
    Platform::deallocate(shard, sizeof(PoolShard));
  }

  [[gnu::noinline]] bool put_next_door(uint32_t shard, uint32_t chain, T value, uint32_t limit,
                                       ShardRange within) {
    for (const uint32_t index : {shard + 1, shard - 1}) {
      if (PoolShard* neighbour =
              index >= within.begin && index < within.end ? find(index) : nullptr) {
        return neighbour->push_head(chain, value, limit, nonempty_bit(index, chain)) == Push::kDone;
      }
    }
    return false;
  }

  T pop_own(uint32_t shard, uint32_t chain, bool victim) {
    const NonemptyBit<Platform> own = nonempty_bit(shard, chain);
    return own.is_set() ? find(shard)->pop_own(chain, victim, own) : T{};
  }

  [[gnu::noinline]] T get_slow(uint32_t shard, uint32_t local, std::span<const ShardRange> order) {
    T value = steal(shard, local, false, order);
    if (value == T{}) value = pop_own(shard, local ^ 1, true);
    if (value == T{}) value = steal(shard, local ^ 1, true, order);
    return value;
  }

  // Tries what each range adds to the one before. Starting above the thief, not at the bottom of
  // the range, spreads thieves over the shards.
  T steal(uint32_t thief, uint32_t chain, bool victim, std::span<const ShardRange> order) {
    T value{};
    const auto probe = [&](uint32_t index) {
      value = find(index)->steal(chain, victim, nonempty_bit(index, chain));
      return value != T{};
    };
    uint32_t tried_begin = thief;
    uint32_t tried_end = thief + 1;
    for (const ShardRange range : order) {
      if (any_nonempty(chain, std::max<uint32_t>(range.begin, tried_end), range.end, probe) ||
          any_nonempty(chain, range.begin, std::min<uint32_t>(range.end, tried_begin), probe)) {
        break;
      }
      tried_begin = range.begin;
      tried_end = range.end;
    }
    return value;
  }

  template <typename Sink>
  size_t drain_chains(uint32_t chain, Sink& sink, size_t at_most) {
    size_t taken = 0;
    any_nonempty(chain, 0, shard_end(), [&](uint32_t index) {
      PoolShard& shard = *find(index);
      // A busy producer must not keep this going. The one try more is to clear the bit.
      for (uint32_t tries = shard.size(chain) + 1; tries != 0 && taken < at_most; --tries) {
        const T value = shard.pop_tail(chain, nonempty_bit(index, chain));
        if (value == T{}) break;
        sink(value);
        ++taken;
      }
      return taken == at_most;
    });
    return taken;
  }

  // Calls `test` for the shards in [begin, end) whose bit is set, until it returns true.
  template <typename Test>
  bool any_nonempty(uint32_t chain, uint32_t begin, uint32_t end, Test&& test) {
    end = std::min(end, shard_end());
    while (begin < end) {
      const uint32_t first = begin - begin % kGroup;
      const uint32_t stop = std::min(end, first + kGroup);
      // Acquire: the shard was made before its bit was set.
      uint64_t bits = groups_[first / kGroup].nonempty[chain].load(std::memory_order_acquire);
      for (bits &= bit_range(begin - first, stop - begin); bits != 0; bits &= bits - 1) {
        if (test(first + std::countr_zero(bits))) return true;
      }
      begin = stop;
    }
    return false;
  }

  template <typename Visit>
  void for_each_shard(Visit&& visit) const {
    for (uint32_t index = 0, end = shard_end(); index < end; ++index) {
      if (PoolShard* shard = find(index)) visit(index, *shard);
    }
  }

  Atomic<uint32_t> shard_end_{0};  // above the index of every shard that exists
  Atomic<uint8_t> sides_[Lanes]{};
  // The bits are written often, the fields above hardly ever.
  alignas(kPadding) Group groups_[Platform::kShards / kGroup];
};

}  // namespace poolalloc::pool
