// A stack of pooled objects: a CPU's private one, or a batch in a chain.
#pragma once

#include <algorithm>
#include <cstdint>
#include <new>

#include "cache/blocks.hpp"
#include "os/rseq_stack.hpp"

namespace poolalloc::object_pool {

// The objects below `low_water` are aged: they were victims when a get took their batch, and have
// not been used since. Without this, one busy object would keep its whole batch alive.
//
// low_water <= count <= kCapacity. The functions below are for a thread that has it alone.
struct Magazine : os::rseq::Stack {
  // Returns null if there is no memory.
  static Magazine* create() {
    void* const memory = cache::allocate(sizeof(Magazine), 16);
    return memory != nullptr ? new (memory) Magazine : nullptr;
  }
  static void discard(Magazine* magazine) { cache::deallocate(magazine); }

  void add_to(Magazine*& list) {
    next = list;
    list = this;
  }

  void push(void* object) { items[count++] = object; }

  void* pop() {
    --count;
    low_water = std::min(low_water, count);
    return items[count];
  }

  // Moves the `moved` objects at the bottom into `empty`.
  void move_oldest(uint32_t moved, Magazine& empty) {
    std::copy(items, items + moved, empty.items);
    std::copy(items + moved, items + count, items);
    empty.count = moved;
    empty.low_water = std::min(low_water, moved);
    count -= moved;
    low_water -= empty.low_water;
  }

  uint32_t epoch = 0;  // the pool's, when the magazine entered a chain
  Magazine* next = nullptr;
};

}  // namespace poolalloc::object_pool
