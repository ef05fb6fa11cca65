// Alignment, bit masks, pointers and addresses.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>

namespace poolalloc {

inline constexpr size_t kKiB = size_t{1} << 10;
inline constexpr size_t kMiB = size_t{1} << 20;
inline constexpr size_t kGiB = size_t{1} << 30;

inline constexpr size_t kLineBytes = 64;
// Two cache lines, because processors fetch them in pairs.
inline constexpr size_t kPadding = 2 * kLineBytes;

// `alignment` is a power of two.
constexpr size_t align_down(size_t value, size_t alignment) { return value & ~(alignment - 1); }
constexpr size_t align_up(size_t value, size_t alignment) {
  return align_down(value + alignment - 1, alignment);
}

constexpr size_t divide_up(size_t value, size_t divisor) { return (value + divisor - 1) / divisor; }

// a - b, or 0 if b is greater.
constexpr size_t minus_or_zero(size_t a, size_t b) { return a > b ? a - b : 0; }

// `count` ones from bit `first` upwards; 1 <= count <= 64 - first.
constexpr uint64_t bit_range(size_t first, size_t count) {
  return (~uint64_t{0} >> (64 - count)) << first;
}

// Calls visit(first, count) for each run of ones in `mask`, lowest first.
template <typename Visit>
void for_each_run(uint64_t mask, Visit&& visit) {
  while (mask != 0) {
    const size_t first = std::countr_zero(mask);
    const size_t count = std::countr_one(mask >> first);
    visit(first, count);
    mask &= ~bit_range(first, count);
  }
}

// The same over the words word(0) to word(words - 1), with runs that cross from one to the next.
template <typename Word, typename Visit>
void for_each_run(size_t words, Word&& word, Visit&& visit) {
  size_t from = 0;
  size_t to = 0;
  for (size_t i = 0; i < words; ++i) {
    for_each_run(word(i), [&](size_t first, size_t count) {
      if (i * 64 + first != to) {
        if (from != to) visit(from, to - from);
        from = i * 64 + first;
      }
      to = i * 64 + first + count;
    });
  }
  if (from != to) visit(from, to - from);
}

inline uintptr_t address_of(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }

template <typename T = void>
T* pointer_to(uintptr_t address) {
  return reinterpret_cast<T*>(address);
}

// Stores reach the cache in order, so their misses come one after the other. These overlap.
// Unless it is forced inline, GCC may take the function for one without effect and drop the call.
[[gnu::always_inline]] inline void prefetch_for_writing(uintptr_t address) {
  __builtin_prefetch(pointer_to(address), 1);
}

}  // namespace poolalloc
