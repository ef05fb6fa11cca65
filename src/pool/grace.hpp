// Grace periods: an unlinked ring is freed only once nobody can still be looking at it.
#pragma once

#include <atomic>
#include <cstdint>

#include "pool/pin.hpp"
#include "pool/platform.hpp"

namespace poolalloc::pool {

// One Grace covers the rings of one shard. Readers count themselves in and out, so there is no
// record per thread, and a stalled reader holds up nothing but that shard's retired rings.
//
// A node may be freed once each of the two counts has been seen at zero after its retirement.
// Whoever counted in before that moment has left. Whoever counts in after it acquires the
// collector's look at the count, hence the unlinking, and cannot find the node. One count would be
// as safe, but overlapping readers could keep it above zero for ever; with two, newcomers are
// steered away from the one that has yet to drain.
//
// Node has a field `next_retired` and a static function `destroy(Node*)`.
template <typename Node, typename Platform = NativePlatform>
class Grace {
  template <typename U>
  using Atomic = typename Platform::template Atomic<U>;
  template <typename U>
  using Plain = typename Platform::template Plain<U>;

 public:
  // While a Reader lives, no node that it could have reached is freed.
  class [[nodiscard]] Reader {
   public:
    // The entrance is read relaxed, because either count is safe.
    explicit Reader(Grace& grace)
        : count_(grace.readers_[grace.entrance_.load(std::memory_order_relaxed)]) {
      count_.fetch_add(1, std::memory_order_acquire);  // pairs with drained()
    }
    // Release: this reader's accesses come before the free.
    ~Reader() { count_.fetch_sub(1, std::memory_order_release); }
    Reader(const Reader&) = delete;
    Reader& operator=(const Reader&) = delete;

   private:
    Atomic<uint32_t>& count_;
  };

  // `node` is out of reach for readers that start from now on.
  void retire(Node* node) {
    Node* first = retired_.load(std::memory_order_relaxed);  // only a guess for the exchange
    do {
      node->next_retired = first;
      // Release passes the unlinking on to the collector.
    } while (!retired_.compare_exchange_weak(first, node, std::memory_order_release));
  }

  // Frees what has become safe to free. Never waits, and is two loads if nothing is retired.
  void collect() {
    // Relaxed: what is overlooked here is found by a later call.
    if (retired_.load(std::memory_order_relaxed) != nullptr ||
        waiting_.load(std::memory_order_relaxed) != nullptr) [[unlikely]] {
      // Twice: for the nodes that were waiting already, and for those retired since.
      if (advance()) advance();
    }
  }

  // Forgets the readers and the collector, whose threads are gone.
  void reset_after_fork() {
    // Relaxed: there is no other thread.
    for (Atomic<uint32_t>& count : readers_) count.store(0, std::memory_order_relaxed);
    collector_.release();
  }

 private:
  static constexpr uint32_t kBothCounts = 0b11;

  // Adding zero instead of loading makes this a release, which later readers acquire. Acquire
  // pairs with the readers that have left.
  bool drained(uint32_t side) {
    return readers_[side].fetch_add(0, std::memory_order_acq_rel) == 0;
  }

  // Returns whether a grace period ended. Relaxed accesses are ordered by `collector_`.
  [[gnu::noinline]] bool advance() {
    if (!collector_.try_take()) return false;
    Node* nodes = waiting_.load(std::memory_order_relaxed);
    uint32_t undrained = undrained_;
    if (nodes == nullptr) {
      nodes = retired_.exchange(nullptr, std::memory_order_acquire);  // pairs with retire()
      undrained = nodes != nullptr ? kBothCounts : 0;
    }
    for (uint32_t side = 0; side < 2; ++side) {
      if ((undrained >> side & 1) != 0 && drained(side)) {
        undrained &= ~(1U << side);
        if (undrained != 0) entrance_.store(side, std::memory_order_relaxed);
      }
    }
    undrained_ = undrained;
    waiting_.store(undrained != 0 ? nodes : nullptr, std::memory_order_relaxed);
    collector_.release();
    if (undrained != 0) return false;
    while (nodes != nullptr) {
      Node* const next = nodes->next_retired;
      Node::destroy(nodes);
      nodes = next;
    }
    return true;
  }

  Atomic<uint32_t> readers_[2]{};
  Atomic<uint32_t> entrance_{0};    // the count that new readers use
  Atomic<Node*> retired_{nullptr};  // nodes whose grace period has not begun

  Pin<Platform> collector_;         // guards writes to the two fields below
  Plain<uint32_t> undrained_{0};    // a bit for each count not yet seen at zero
  Atomic<Node*> waiting_{nullptr};  // nodes in the current grace period
};

}  // namespace poolalloc::pool
