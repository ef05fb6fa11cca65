#include "object_pool/seats.hpp"

#include "os/fence.hpp"
#include "os/process.hpp"

namespace poolalloc::object_pool {
namespace {

// Without rseq, asking for the CPU costs more than a swap. A thread that has moved soon finds its
// old seat in use, takes a slow path, and asks again.
constexpr uint32_t kNotAsked = UINT32_MAX;
constinit thread_local uint32_t last_cpu = kNotAsked;

// Acquire pairs with the swap that left the magazine in a shared word.
void move_to_list(std::atomic<Magazine*>& word, Magazine*& list) {
  if (word.load(std::memory_order_relaxed) == nullptr) return;
  if (Magazine* const magazine = word.exchange(nullptr, std::memory_order_acquire)) {
    magazine->add_to(list);
  }
}

}  // namespace

uint32_t Seats::find_cpu() {
  os::rseq_area();
  const int32_t cpu = os::rseq::current_cpu(cache::fast_path.area);
  last_cpu = cpu >= 0 ? static_cast<uint32_t>(cpu) : os::ask_cpu();
  return last_cpu;
}

// Relaxed: a seat that take_all overlooks is found in the next epoch.
void Seats::count_seat(uint32_t index) {
  uint32_t end = seat_end_.load(std::memory_order_relaxed);
  while (end <= index &&
         !seat_end_.compare_exchange_weak(end, index + 1, std::memory_order_relaxed)) {
  }
}

bool Seats::open(uint32_t cpu) {
  // Relaxed: the sequence reads the entry again.
  if (entry(cpu).load(std::memory_order_relaxed) != 0) return true;
  if (!pin_.try_take()) return false;
  const bool opened = !unfenced_;
  if (opened) {
    count_seat(cpu);
    // Release: a sequence that finds the entry finds the word as take_all left it.
    entry(cpu).store(address_of(&seats_[cpu].private_magazine), std::memory_order_release);
  }
  pin_.release();
  return opened;
}

Magazine* Seats::swap(Magazine* magazine) {
  uint32_t index = (last_cpu != kNotAsked ? last_cpu : find_cpu()) % kSeats;
  // Only a few tries: under a debugger's single steps every sequence is aborted.
  for (int tries = 0; tries < 3; ++tries) {
    const int32_t cpu = os::rseq::current_cpu(cache::fast_path.area);
    if (cpu < 0) break;
    index = static_cast<uint32_t>(cpu) % kSeats;
    if (index != static_cast<uint32_t>(cpu) || !open(index)) break;
    uint64_t word = address_of(magazine);
    if (os::rseq::exchange_stack(cache::fast_path.area, entries(), word))
      return pointer_to<Magazine>(word);
  }
  count_seat(index);
  // Releases the one magazine and acquires the other.
  return seats_[index].shared_magazine.exchange(magazine, std::memory_order_acq_rel);
}

// Accesses to `table_` and to private words are relaxed: the fence orders them.
Magazine* Seats::take_all() {
  if (!pin_.try_take()) return nullptr;
  Magazine* list = nullptr;
  for (uint32_t cpu = 0; cpu < seat_end_.load(std::memory_order_relaxed); ++cpu) {
    Seat& seat = seats_[cpu];
    move_to_list(seat.shared_magazine, list);
    // A CPU that has not used the pool since the last epoch is not interrupted.
    if (entry(cpu).load(std::memory_order_relaxed) == 0 &&
        seat.private_magazine.load(std::memory_order_relaxed) == nullptr) {
      continue;
    }
    // After the fence, a sequence that read the entry before it was cleared has either committed
    // or been aborted. The CPU's next call opens the seat again.
    entry(cpu).store(0, std::memory_order_relaxed);
    if (os::fence_cpu(cpu)) {
      move_to_list(seat.private_magazine, list);
    } else {
      unfenced_ = true;
    }
  }
  pin_.release();
  return list;
}

Magazine* Seats::take_all_at_rest() {
  Magazine* list = nullptr;
  for (uint32_t cpu = 0; cpu < seat_end_.load(std::memory_order_relaxed); ++cpu) {
    move_to_list(seats_[cpu].shared_magazine, list);
    move_to_list(seats_[cpu].private_magazine, list);
  }
  return list;
}

uint32_t Seats::reset_after_fork() {
  pin_.release();
  uint32_t magazines = 0;
  // Relaxed: there is no other thread.
  for (uint32_t cpu = 0; cpu < seat_end_.load(std::memory_order_relaxed); ++cpu) {
    if (seats_[cpu].shared_magazine.load(std::memory_order_relaxed) != nullptr) ++magazines;
    if (seats_[cpu].private_magazine.load(std::memory_order_relaxed) != nullptr) ++magazines;
  }
  return magazines;
}

}  // namespace poolalloc::object_pool
