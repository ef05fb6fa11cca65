// Restartable sequences on per-CPU stacks of pointers, for things that have no room for a link.
//
// `table[cpu]` is 0 or the address of a word, and that word is 0 or the address of a Stack. Pops
// and pushes commit by storing the count, and fail if there is no stack. exchange_stack swaps the
// word.
#pragma once

#include <cstddef>
#include <cstdint>

#include "os/rseq.hpp"

namespace poolalloc::os::rseq {

struct Stack {
  static constexpr uint32_t kCapacity = 29;  // leaves 16 of 256 bytes for its owner

  uint32_t count = 0;
  // Pops lower it to the count. One that is aborted may leave it one too low.
  uint32_t low_water = 0;
  void* items[kCapacity];
};
static_assert(offsetof(Stack, low_water) == 4 && offsetof(Stack, items) == 8);

// The empty asm after each section is there for the reason given with the other sections.
#if defined(__x86_64__)

// Leaves the stack's address in `stack` and its count in `count`.
#define POOLALLOC_RSEQ_FIND_STACK           \
  POOLALLOC_RSEQ_BEGIN("%[stack]")          \
  "movslq %%fs:4(%[area]), %[stack]\n"      \
  "mov (%[table], %[stack], 8), %[stack]\n" \
  "test %[stack], %[stack]\n"               \
  "jz %l[miss]\n"                           \
  "mov (%[stack]), %[stack]\n"              \
  "test %[stack], %[stack]\n"               \
  "jz %l[miss]\n"                           \
  "mov (%[stack]), %k[count]\n"

[[gnu::always_inline]] inline bool pop_item(AreaOffset area, const ptrdiff_t* table, void*& item) {
  uint64_t stack = 0;
  uint64_t count = 0;
  asm volatile goto(POOLALLOC_RSEQ_FIND_STACK  //
                    "sub $1, %k[count]\n"
                    "jb %l[miss]\n"
                    "mov 8(%[stack], %[count], 8), %[item]\n"
                    "cmp 4(%[stack]), %k[count]\n"
                    "jae 5f\n"
                    "mov %k[count], 4(%[stack])\n"
                    "5: mov %k[count], (%[stack])\n"
                    "2:\n"
                    : [item] "=&r"(item), [stack] "=&r"(stack), [count] "=&r"(count)
                    : [area] "r"(area), [table] "r"(table)
                    : "cc", "memory"
                    : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool push_item(AreaOffset area, const ptrdiff_t* table, void* item) {
  uint64_t stack = 0;
  uint64_t count = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_FIND_STACK  //
      "cmp %[capacity], %k[count]\n"
      "jae %l[miss]\n"
      "mov %[item], 8(%[stack], %[count], 8)\n"
      "inc %k[count]\n"
      "mov %k[count], (%[stack])\n"
      "2:\n"
      : [stack] "=&r"(stack), [count] "=&r"(count)
      : [area] "r"(area), [table] "r"(table), [item] "r"(item), [capacity] "i"(Stack::kCapacity)
      : "cc", "memory"
      : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool exchange_stack(AreaOffset area, const ptrdiff_t* table,
                                                  uint64_t& stack) {
  uint64_t word = 0;
  uint64_t old = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[word]")  //
                    "movslq %%fs:4(%[area]), %[word]\n"
                    "mov (%[table], %[word], 8), %[word]\n"
                    "test %[word], %[word]\n"
                    "jz %l[miss]\n"
                    "mov (%[word]), %[old]\n"
                    "mov %[stack], (%[word])\n"
                    "2:\n"
                    : [word] "=&r"(word), [old] "=&r"(old)
                    : [area] "r"(area), [table] "r"(table), [stack] "r"(stack)
                    : "cc", "memory"
                    : miss);
  asm("");
  stack = old;
  return true;
miss:
  return false;
}

#else

// Leaves the stack's address in `stack` and its count in `count`.
#define POOLALLOC_RSEQ_FIND_STACK                \
  POOLALLOC_RSEQ_BEGIN("%[stack]")               \
  "ldrsw %[stack], [%[area], #4]\n"              \
  "ldr %[stack], [%[table], %[stack], lsl #3]\n" \
  "cbz %[stack], %l[miss]\n"                     \
  "ldr %[stack], [%[stack]]\n"                   \
  "cbz %[stack], %l[miss]\n"                     \
  "ldr %w[count], [%[stack]]\n"

// Item i is at stack + 8 * (i + 1).

[[gnu::always_inline]] inline bool pop_item(AreaOffset area, const ptrdiff_t* table, void*& item) {
  uint64_t stack = 0;
  uint64_t count = 0;
  uint64_t low = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_FIND_STACK  //
      "cbz %w[count], %l[miss]\n"
      "ldr %[item], [%[stack], %[count], lsl #3]\n"
      "sub %w[count], %w[count], #1\n"
      "ldr %w[low], [%[stack], #4]\n"
      "cmp %w[count], %w[low]\n"
      "b.hs 5f\n"
      "str %w[count], [%[stack], #4]\n"
      "5: str %w[count], [%[stack]]\n"
      "2:\n"
      : [item] "=&r"(item), [stack] "=&r"(stack), [count] "=&r"(count), [low] "=&r"(low)
      : [area] "r"(area_address(area)), [table] "r"(table)
      : "cc", "memory"
      : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool push_item(AreaOffset area, const ptrdiff_t* table, void* item) {
  uint64_t stack = 0;
  uint64_t count = 0;
  asm volatile goto(POOLALLOC_RSEQ_FIND_STACK  //
                    "cmp %w[count], %[capacity]\n"
                    "b.hs %l[miss]\n"
                    "add %w[count], %w[count], #1\n"
                    "str %[item], [%[stack], %[count], lsl #3]\n"
                    "str %w[count], [%[stack]]\n"
                    "2:\n"
                    : [stack] "=&r"(stack), [count] "=&r"(count)
                    : [area] "r"(area_address(area)), [table] "r"(table), [item] "r"(item),
                      [capacity] "i"(Stack::kCapacity)
                    : "cc", "memory"
                    : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool exchange_stack(AreaOffset area, const ptrdiff_t* table,
                                                  uint64_t& stack) {
  uint64_t word = 0;
  uint64_t old = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[word]")  //
                    "ldrsw %[word], [%[area], #4]\n"
                    "ldr %[word], [%[table], %[word], lsl #3]\n"
                    "cbz %[word], %l[miss]\n"
                    "ldr %[old], [%[word]]\n"
                    "str %[stack], [%[word]]\n"
                    "2:\n"
                    : [word] "=&r"(word), [old] "=&r"(old)
                    : [area] "r"(area_address(area)), [table] "r"(table), [stack] "r"(stack)
                    : "cc", "memory"
                    : miss);
  asm("");
  stack = old;
  return true;
miss:
  return false;
}

#endif
#undef POOLALLOC_RSEQ_FIND_STACK

}  // namespace poolalloc::os::rseq
