// The timed workloads. main.cpp names and describes them. An operation is one allocation and its
// free, unless a workload says otherwise.
#pragma once

#include "harness/harness.hpp"

namespace poolalloc::bench {

// A set of live blocks, of which a random one is replaced at a time.
class LiveSet {
 public:
  LiveSet() = default;
  explicit LiveSet(size_t count) : slots_(mapped_array<void*>(count)) {}

  template <typename DrawSize>
  void fill(Random& random, DrawSize draw_size) const {
    for (void*& slot : slots_) {
      slot = allocate_touched(draw_size(random));
    }
  }

  // Works on copies of the generator and the span, which can then stay in registers.
  template <typename DrawSize>
  void replace(size_t operations, Random random, DrawSize draw_size) const {
    const std::span<void*> slots = slots_;
    for (; operations > 0; --operations) {
      void*& slot = slots[random.below(slots.size())];
      std::free(slot);
      slot = allocate_touched(draw_size(random));
    }
  }

  void clear() const {
    for (void*& slot : slots_) {
      std::free(slot);
      slot = nullptr;
    }
  }

  // Of a full set.
  [[nodiscard]] size_t bytes() const {
    size_t total = 0;
    for (const void* slot : slots_) total += touched_size(slot);
    return total;
  }

 private:
  std::span<void*> slots_;
};

template <size_t kLow, size_t kHigh>
inline constexpr auto kUniform = [](Random& random) { return random.between(kLow, kHigh); };

template <size_t kLowBits, size_t kHighBits>
inline constexpr auto kLogUniform =
    [](Random& random) { return random.log_uniform(kLowBits, kHighBits); };

// one_thread.cpp
void one_size();
void bursts(size_t length, size_t operations);
enum class Order { kSame, kReverse };
void small_bursts(size_t length, Order order);
void random_520();
void random_1k();
void random_32k();
void random_4m();
void growing_realloc();
void steady_heap(size_t live_blocks, size_t replacements);
void address_space();

// threads.cpp
void independent_threads(size_t count);
void producers_and_consumers(size_t pairs);
void server();
void false_sharing();

// objects.cpp
void sized_new();
void aligned_new();
void trees();
void maps();

// aged.cpp
void offer_aged_heaps(Menu& menu);

// big.cpp
void offer_big_blocks(Menu& menu);

// pauses.cpp
void offer_pauses(Menu& menu);
// Sets the soft limit of which `live_bytes` are 88%.
void limit_near(const Menu& menu, size_t live_bytes);

// stalls.cpp
void offer_stalls(Menu& menu);

// cliffs.cpp
void offer_cliffs(Menu& menu);

// latency.cpp
void latency();

// startup.cpp
void startup();

}  // namespace poolalloc::bench
