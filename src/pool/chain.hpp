// A queue that grows: a list of rings, each twice as long as the one before.
#pragma once

#include <atomic>
#include <cstdint>

#include "pool/grace.hpp"
#include "pool/platform.hpp"
#include "pool/ring.hpp"

namespace poolalloc::pool {

// The owner pushes into the newest ring, the head, and pops from it, then from older ones. Thieves
// pop from the oldest ring, the tail, and unlink it when it is empty for good.
//
// Thieves never unlink the head, so the owner uses it freely. Every other ring is touched only by
// a Reader of the Grace that all calls on one chain are given. Calls retire rings but do not free
// them: that is left to Grace::collect.
//
// `tail_` and `next` are stored with release and loaded with acquire at least, which publishes a
// new ring. Where they are sequentially consistent, it is so that size() finds every ring that a
// push has used: see NonemptyBit.
template <typename T, typename Platform = NativePlatform>
class PoolChain {
  using Link = Ring<T, Platform>;

 public:
  using RingGrace = Grace<Link, Platform>;

  // Owner only. Returns false if the chain holds `limit` values, or a ring cannot be allocated.
  bool push_head(T value, uint32_t limit, RingGrace& grace) {
    Link* const head = head_;
    if (head != nullptr && head->values.size() + head->older_values < limit &&
        head->values.push_head(value)) [[likely]] {
      return true;
    }
    return push_head_slow(value, limit, grace);
  }

  // Owner only.
  T pop_head(RingGrace& grace) {
    Link* const head = head_;
    if (head == nullptr) return T{};
    const T value = head->values.pop_head();
    return value != T{} || head->older_values == 0 ? value : pop_older(head, grace);
  }

  T pop_tail(RingGrace& grace) {
    const Reader reader(grace);
    Link* ring = tail_.load(std::memory_order_acquire);
    while (ring != nullptr) {
      // Read `next` first. If the ring had a successor before a failed pop, the owner has left it
      // for good. Read afterwards, the owner could fill this ring and move on in between.
      Link* const next = ring->next.load(std::memory_order_acquire);
      const T value = ring->values.pop_tail();
      if (value != T{} || next == nullptr) return value;
      unlink(ring, next, grace);
      ring = next;
    }
    return T{};
  }

  // Counts every value that was pushed before the call and is still there after it.
  uint32_t size(RingGrace& grace) const {
    uint32_t total = 0;
    for_each_ring(grace, [&](const Link& ring) { total += ring.values.size(); });
    return total;
  }

  template <typename Visit>
  void for_each(RingGrace& grace, Visit&& visit) const {
    for_each_ring(grace, [&](const Link& ring) { ring.values.for_each(visit); });
  }

  // Relaxed: the answer may be out of date in any case.
  bool has_rings() const { return tail_.load(std::memory_order_relaxed) != nullptr; }

  // Owner only. Retires the empty rings at the tail: all of them, if the chain is empty, but for a
  // last one of up to `kept_slots`.
  void shrink(RingGrace& grace, uint32_t kept_slots = 0) {
    const Reader reader(grace);
    Link* ring = tail_.load(std::memory_order_acquire);
    // The caller is the only producer, so an empty ring stays empty.
    while (ring != nullptr && ring->values.size() == 0) {
      Link* const next = ring->next.load(std::memory_order_acquire);
      if (next != nullptr) {
        unlink(ring, next, grace);
      } else if (ring->values.capacity() > kept_slots) {
        // All older rings are unlinked, so no thief's exchange on the tail can succeed any more.
        tail_.store(nullptr, std::memory_order_seq_cst);
        head_ = nullptr;
        grace.retire(ring);
      }
      ring = next;
    }
  }

  // Rebuilds, from the forward links, what a vanished thread may have left half done.
  void reset_after_fork() {
    Link* previous = nullptr;
    uint32_t older_values = 0;
    // Relaxed: there is no other thread. Stores are avoided, as each would copy a page.
    for (Link* ring = tail_.load(std::memory_order_relaxed); ring != nullptr;
         ring = ring->next.load(std::memory_order_relaxed)) {
      if (ring->previous.load(std::memory_order_relaxed) != previous) {
        ring->previous.store(previous, std::memory_order_relaxed);
      }
      if (ring->older_values < older_values) ring->older_values = older_values;
      older_values += ring->values.size();
      previous = ring;
    }
    if (head_ != previous) head_ = previous;
  }

  // Frees the rings and forgets their values. Nobody else may be using the chain.
  void destroy() {
    Link* ring = tail_.exchange(nullptr, std::memory_order_acquire);
    head_ = nullptr;
    while (ring != nullptr) {
      Link* const next = ring->next.load(std::memory_order_acquire);
      Link::destroy(ring);
      ring = next;
    }
  }

 private:
  using Reader = typename RingGrace::Reader;

  [[gnu::noinline]] bool push_head_slow(T value, uint32_t limit, RingGrace& grace) {
    Link* const head = head_;
    uint32_t held = 0;
    uint32_t capacity = Platform::kFirstRing;
    if (head != nullptr) {
      // Thieves do not report what they take, so count again.
      if (head->older_values != 0) head->older_values = count_older(head, grace);
      held = head->values.size() + head->older_values;
      if (held < limit && head->values.push_head(value)) return true;
      // A stalled thief makes any ring look full, so stop doubling once one ring can hold it all.
      capacity = head->values.capacity();
      if (capacity < limit && capacity < Platform::kLargestRing) capacity *= 2;
    }
    if (held >= limit) return false;
    Link* const ring = Link::create(capacity, head);
    if (ring == nullptr) return false;
    ring->older_values = held;
    (head != nullptr ? head->next : tail_).store(ring, std::memory_order_seq_cst);
    head_ = ring;
    return ring->values.push_head(value);
  }

  // Relaxed: an owner made these rings, and the Reader orders the load after the clearing of any
  // link to a ring that could be freed.
  static Link* older(const Link* ring) { return ring->previous.load(std::memory_order_relaxed); }

  static uint32_t count_older(const Link* head, RingGrace& grace) {
    const Reader reader(grace);
    uint32_t total = 0;
    for (Link* ring = older(head); ring != nullptr; ring = older(ring)) {
      total += ring->values.size();
    }
    return total;
  }

  [[gnu::noinline]] static T pop_older(Link* head, RingGrace& grace) {
    const Reader reader(grace);
    for (Link* ring = older(head); ring != nullptr; ring = older(ring)) {
      if (const T value = ring->values.pop_head(); value != T{}) {
        head->older_values = head->older_values - 1;
        return value;
      }
    }
    head->older_values = 0;
    return T{};
  }

  // Of all who find `ring` empty for good, one wins and retires it. The caller is a Reader, so
  // `ring` cannot have been reused and have become the tail again.
  void unlink(Link* ring, Link* next, RingGrace& grace) {
    Link* expected = ring;
    if (!tail_.compare_exchange_strong(expected, next, std::memory_order_seq_cst)) return;
    next->previous.store(nullptr, std::memory_order_relaxed);  // retire() releases it
    grace.retire(ring);
  }

  template <typename Visit>
  void for_each_ring(RingGrace& grace, Visit&& visit) const {
    const Reader reader(grace);
    for (const Link* ring = tail_.load(std::memory_order_seq_cst); ring != nullptr;
         ring = ring->next.load(std::memory_order_seq_cst)) {
      visit(*ring);
    }
  }

  typename Platform::template Plain<Link*> head_{nullptr};  // the owner's
  typename Platform::template Atomic<Link*> tail_{nullptr};
};

}  // namespace poolalloc::pool
