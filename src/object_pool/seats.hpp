// Where each CPU leaves its private magazine between calls.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "base/bits.hpp"
#include "cache/fast_path.hpp"
#include "object_pool/magazine.hpp"
#include "os/rseq.hpp"
#include "pool/pin.hpp"
#include "pool/shard_range.hpp"

namespace poolalloc::object_pool {

// The fast paths pop and push in place, in one restartable sequence. For anything else a thread
// swaps the magazine out, has it alone, and swaps it back. If it is preempted in between it blocks
// nobody: the next thread finds the seat empty.
//
// Lives in zeroed memory and is never constructed, so that unused seats stay untouched.
class Seats {
 public:
  [[gnu::always_inline]] bool try_pop(void*& object) {
    return os::rseq::pop_item(cache::fast_path.area, entries(), object);
  }
  [[gnu::always_inline]] bool try_push(void* object) {
    return os::rseq::push_item(cache::fast_path.area, entries(), object);
  }

  // Leaves `magazine` at this CPU's seat and returns what was there. Either may be null.
  Magazine* swap(Magazine* magazine);

  // Empties the seats and returns their magazines as a list. It leaves out those in use, and those
  // of CPUs that cannot be fenced.
  Magazine* take_all();

  // The same, with no fence and none left out. Nobody else may be using the pool.
  Magazine* take_all_at_rest();

  // Returns the number of magazines at the seats.
  uint32_t reset_after_fork();

  // The CPU that the caller is on, or was on a moment ago.
  static uint32_t find_cpu();

 private:
  static constexpr uint32_t kSeats = pool::kMaxShards;

  struct alignas(kPadding) Seat {
    // Written by restartable sequences on this CPU while its entry is set, and by the holder of
    // `pin_` once it has cleared the entry and fenced the CPU.
    std::atomic<Magazine*> private_magazine;
    // For any thread whose sequence fails.
    std::atomic<Magazine*> shared_magazine;
  };

  const ptrdiff_t* entries() const { return reinterpret_cast<const ptrdiff_t*>(table_ + 2); }
  std::atomic<uintptr_t>& entry(uint32_t cpu) { return table_[2 + cpu]; }

  bool open(uint32_t cpu);
  void count_seat(uint32_t index);

  std::atomic<uint32_t> seat_end_;  // above every seat that has been used
  pool::Pin<> pin_;                 // guards writes to `table_`, and `unfenced_`
  bool unfenced_;                   // a fence has failed, so no more seats are opened
  // For each CPU id from -2 up: the address of its private magazine's word, or 0.
  alignas(kPadding) std::atomic<uintptr_t> table_[2 + os::rseq::kMaxCpus];
  Seat seats_[kSeats];
};

}  // namespace poolalloc::object_pool
