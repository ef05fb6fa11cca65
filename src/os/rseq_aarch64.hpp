// The sections of os/rseq.hpp for aarch64. Include that file, not this one.
//
// They need no barrier. Threads that share a list run on one CPU, with a context switch between
// them, and the load of a list depends by address on the load of the table entry that published it.
#pragma once

// Emits the section's descriptor and abort handler, and arms it. The section ends at label 2. The
// handler follows glibc's signature.
#define POOLALLOC_RSEQ_BEGIN(scratch)        \
  ".pushsection __rseq_cs, \"aw?\"\n"        \
  ".balign 32\n"                             \
  "3: .long 0, 0\n"                          \
  ".quad 1f, 2f - 1f, 4f\n"                  \
  ".popsection\n"                            \
  ".pushsection .text.rseq_abort, \"ax?\"\n" \
  ".balign 4\n"                              \
  ".inst 0xd428bc00\n"                       \
  "4: b %l[miss]\n"                          \
  ".popsection\n"                            \
  "adrp " scratch                            \
  ", 3b\n"                                   \
  "add " scratch ", " scratch                \
  ", :lo12:3b\n"                             \
  "str " scratch                             \
  ", [%[area], #8]\n"                        \
  "1:\n"

namespace poolalloc::os::rseq {

// What glibc registers, and what precedes each abort handler.
inline constexpr uint32_t kSignature = 0xd428bc00;

inline char* area_address(AreaOffset area) {
  return static_cast<char*>(__builtin_thread_pointer()) + area;
}

inline int32_t current_cpu(AreaOffset area) {
  return *reinterpret_cast<volatile int32_t*>(area_address(area) + 4);
}

// The empty asm after each section keeps GCC before 12.4 from misplacing an asm goto's outputs.

template <ptrdiff_t kTable, ptrdiff_t kLists>
[[gnu::always_inline]] inline bool pop(AreaOffset area, const void* base, size_t index,
                                       const uint64_t& secret, void*& block) {
  const uintptr_t table = reinterpret_cast<uintptr_t>(base) + kTable;
  const uintptr_t slot = reinterpret_cast<uintptr_t>(base) + kLists + 8 * index;
  uint64_t cache = 0;
  uint64_t list = 0;
  uint64_t step = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_BEGIN("%[cache]")  //
      "ldrsw %[cache], [%[area], #4]\n"
      "ldr %[cache], [%[table], %[cache], lsl #3]\n"
      "ldr %[list], [%[slot], %[cache]]\n"
      "lsr %[block], %[list], #16\n"
      "cbz %[block], %l[miss]\n"
      "ldr %[step], [%[block]]\n"
      "add %[list], %[list], #1\n"
      "eor %[step], %[step], %[secret]\n"
      "tst %[step], #0xfffff\n"
      "b.ne %l[miss]\n"
      "add %[list], %[list], %[step]\n"
      "str %[list], [%[slot], %[cache]]\n"
      "2:\n"
      : [block] "=&r"(block), [cache] "=&r"(cache), [list] "=&r"(list), [step] "=&r"(step)
      : [area] "r"(area_address(area)), [table] "r"(table), [slot] "r"(slot), [secret] "r"(secret)
      : "cc", "memory"
      : miss);
  asm("");
  return true;
miss:
  return false;
}

template <ptrdiff_t kTable, ptrdiff_t kLists>
[[gnu::always_inline]] inline bool push(AreaOffset area, const void* base, size_t index,
                                        const uint64_t& secret, void* block) {
  const uintptr_t table = reinterpret_cast<uintptr_t>(base) + kTable;
  const uintptr_t slot = reinterpret_cast<uintptr_t>(base) + kLists + 8 * index;
  uint64_t cache = 0;
  uint64_t list = 0;
  uint64_t step = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[cache]")  //
                    "ldrsw %[cache], [%[area], #4]\n"
                    "ldr %[cache], [%[table], %[cache], lsl #3]\n"
                    "ldr %[step], [%[slot], %[cache]]\n"
                    "tst %[step], #0xff\n"
                    "b.eq %l[miss]\n"
                    "sub %[step], %[step], #1\n"
                    "mov %[list], %[step]\n"
                    "bfi %[list], %[block], #16, #48\n"
                    "subs %[step], %[step], %[list]\n"
                    "b.eq %l[miss]\n"
                    "eor %[step], %[step], %[secret]\n"
                    "str %[step], [%[block]]\n"
                    "str %[list], [%[slot], %[cache]]\n"
                    "2:\n"
                    : [cache] "=&r"(cache), [list] "=&r"(list), [step] "=&r"(step)
                    : [area] "r"(area_address(area)), [table] "r"(table), [slot] "r"(slot),
                      [secret] "r"(secret), [block] "r"(block)
                    : "cc", "memory"
                    : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline ptrdiff_t exchange(AreaOffset area, const ptrdiff_t* table,
                                                 uintptr_t slot, uint64_t& list) {
  uint64_t cache = 0;
  uint64_t old = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_BEGIN("%[cache]")  //
      "ldrsw %[cache], [%[area], #4]\n"
      "ldr %[cache], [%[table], %[cache], lsl #3]\n"
      "cbz %[cache], %l[miss]\n"
      "ldr %[old], [%[slot], %[cache]]\n"
      "str %[list], [%[slot], %[cache]]\n"
      "2:\n"
      : [cache] "=&r"(cache), [old] "=&r"(old)
      : [area] "r"(area_address(area)), [table] "r"(table), [slot] "r"(slot), [list] "r"(list)
      : "cc", "memory"
      : miss);
  asm("");
  list = old;
  return static_cast<ptrdiff_t>(cache);
miss:
  return 0;
}

}  // namespace poolalloc::os::rseq
