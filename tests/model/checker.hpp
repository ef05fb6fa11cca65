// The model checker as the scenarios see it. Relacy itself stays in checker.cpp: its macros
// rewrite `new` and the memory orders, and it is slow to compile once for every planted bug.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <span>

#include "os/memory.hpp"

namespace poolalloc::model {

// The caller's position, for the trace of a failing execution.
struct Where {
  Where(const char* caller = __builtin_FUNCTION(), const char* path = __builtin_FILE(),
        unsigned number = __builtin_LINE())
      : function(caller), file(path), line(number) {}
  const char* function;
  const char* file;
  unsigned line;
};

// Fails the execution unless `holds`.
void require(bool holds, const char* otherwise, Where where = {});

// Memory that is not reused within an execution, so that a late access is always noticed.
void* allocate_once(size_t bytes);

// One simulated word. Every access must happen after its construction and before its destruction,
// and one that is never destroyed is reported as a leak.
class Cell {
 public:
  enum class Change : uint8_t { kExchange, kAdd, kAnd, kOr };

  explicit Cell(uint64_t value);
  ~Cell();
  Cell(const Cell&) = delete;
  Cell& operator=(const Cell&) = delete;

  uint64_t read(Where where) const;
  void write(uint64_t value, Where where);

  uint64_t load(std::memory_order order, Where where) const;
  void store(uint64_t value, std::memory_order order, Where where);
  uint64_t change(Change how, uint64_t operand, std::memory_order order, Where where);
  bool compare_exchange(uint64_t& expected, uint64_t desired, bool weak, std::memory_order order,
                        Where where);

 private:
  struct State;
  State& state(Where where) const;

  State* volatile state_;  // volatile keeps the destructor's store
};

template <typename T>
uint64_t to_word(T value) {
  if constexpr (std::is_pointer_v<T>) return reinterpret_cast<uintptr_t>(value);
  if constexpr (!std::is_pointer_v<T>) return static_cast<uint64_t>(value);
}

template <typename T>
T from_word(uint64_t word) {
  if constexpr (std::is_pointer_v<T>) return reinterpret_cast<T>(word);
  if constexpr (!std::is_pointer_v<T>) return static_cast<T>(word);
}

// Stands in for pool::NativePlatform. Its rings are tiny, so that a few pushes fill them.
struct Platform {
  template <typename T>
  class Plain {
   public:
    Plain(T value = {}) : cell_(to_word(value)) {}
    operator T() const { return from_word<T>(cell_.read({})); }
    Plain& operator=(T value) {
      cell_.write(to_word(value), {});
      return *this;
    }

   private:
    Cell cell_;
  };

  template <typename T>
  class Atomic {
    using Order = std::memory_order;
    using enum Cell::Change;

   public:
    Atomic(T value = {}) : cell_(to_word(value)) {}
    T load(Order order, Where at = {}) const { return from_word<T>(cell_.load(order, at)); }
    void store(T value, Order order, Where at = {}) { cell_.store(to_word(value), order, at); }
    T exchange(T value, Order order, Where at = {}) { return change(kExchange, value, order, at); }
    T fetch_add(T value, Order order, Where at = {}) { return change(kAdd, value, order, at); }
    T fetch_and(T value, Order order, Where at = {}) { return change(kAnd, value, order, at); }
    T fetch_or(T value, Order order, Where at = {}) { return change(kOr, value, order, at); }
    T fetch_sub(T value, Order order, Where at = {}) {
      return from_word<T>(cell_.change(kAdd, 0 - to_word(value), order, at));
    }
    bool compare_exchange_weak(T& expected, T desired, Order order, Where at = {}) {
      return compare_exchange(expected, desired, true, order, at);
    }
    bool compare_exchange_strong(T& expected, T desired, Order order, Where at = {}) {
      return compare_exchange(expected, desired, false, order, at);
    }

   private:
    T change(Cell::Change how, T operand, Order order, Where at) {
      return from_word<T>(cell_.change(how, to_word(operand), order, at));
    }
    bool compare_exchange(T& expected, T desired, bool weak, Order order, Where at) {
      uint64_t word = to_word(expected);
      const bool won = cell_.compare_exchange(word, to_word(desired), weak, order, at);
      expected = from_word<T>(word);
      return won;
    }

    Cell cell_;
  };

  static constexpr uint32_t kShards = 2;
  static constexpr uint32_t kFirstRing = 1;
  static constexpr uint32_t kLargestRing = 2;

  static void* allocate(size_t bytes) { return allocate_once(bytes); }
  static void deallocate(void* /*memory*/, size_t /*bytes*/) {}
};

inline constexpr unsigned kThreads = 3;

// Constructed before the threads of each execution start. The destructor runs after they have
// ended, and checks what they left.
class Scenario {
 public:
  virtual ~Scenario() = default;
  virtual void run(unsigned thread) = 0;
};

struct NamedScenario {
  const char* name;
  Scenario* (*make)();
};

std::span<const NamedScenario> scenarios();

}  // namespace poolalloc::model
