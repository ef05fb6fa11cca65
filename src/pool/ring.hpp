// One link of a PoolChain: a PoolDequeue and its slots in a single piece of memory.
#pragma once

#include <cstddef>
#include <cstdint>
#include <new>

#include "pool/dequeue.hpp"
#include "pool/platform.hpp"

namespace poolalloc::pool {

template <typename T, typename Platform = NativePlatform>
struct Ring {
  using Slot = typename PoolDequeue<T, Platform>::Slot;

  // Returns null if there is no memory.
  static Ring* create(uint32_t capacity, Ring* previous) {
    // On no particular node: that would take a page for each ring.
    void* const memory = Platform::allocate(bytes(capacity));
    if (memory == nullptr) return nullptr;
    Slot* const slots = slots_of(memory);
    for (uint32_t index = 0; index < capacity; ++index) new (slots + index) Slot(T{});
    return new (memory) Ring(slots, capacity, previous);
  }

  static void destroy(Ring* ring) {
    const uint32_t capacity = ring->values.capacity();
    for (uint32_t index = 0; index < capacity; ++index) slots_of(ring)[index].~Slot();
    ring->~Ring();
    Platform::deallocate(ring, bytes(capacity));
  }

  PoolDequeue<T, Platform> values;
  // Towards the head. Set once, by the owner, after its last push into this ring.
  typename Platform::template Atomic<Ring*> next{nullptr};
  // Towards the tail. Cleared by whoever unlinks that ring.
  typename Platform::template Atomic<Ring*> previous;
  typename Platform::template Plain<Ring*> next_retired{nullptr};
  // In the head ring, for the owner: the older rings hold no more values than this.
  typename Platform::template Plain<uint32_t> older_values{0};

 private:
  Ring(Slot* slots, uint32_t capacity, Ring* older) : values(slots, capacity), previous(older) {}

  static size_t bytes(uint32_t capacity) { return sizeof(Ring) + capacity * sizeof(Slot); }
  static Slot* slots_of(void* ring) {
    return reinterpret_cast<Slot*>(static_cast<Ring*>(ring) + 1);
  }
};

}  // namespace poolalloc::pool
