// The sections of os/rseq.hpp for aarch64. Include that file, not this one.
//
// Threads that share a list run on one CPU, with a context switch between them. But the reclaimer
// empties lists from elsewhere, so the load of a list must not pass that of its gate. It depends on
// it by address, which costs less than a barrier.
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

// Leaves `base` + 0 in `slot`, where the 0 depends on the gate. Uses `step`.
#define POOLALLOC_RSEQ_PASS_GATE(lists, base) \
  "ldr %w[step], [%[area], #4]\n"             \
  "ldr %w[slot], [" lists                     \
  ", #4]\n"                                   \
  "eor %w[slot], %w[slot], %w[step]\n"        \
  "cbnz %w[slot], %l[miss]\n"                 \
  "add %[slot], %[slot], " base "\n"

// The empty asm after each section keeps GCC before 12.4 from misplacing an asm goto's outputs.

[[gnu::always_inline]] inline bool pop(AreaOffset area, const ThreadLists& lists, size_t index,
                                       const uint64_t& secret, void*& block) {
  uint64_t slot = 0;
  uint64_t list = 0;
  uint64_t step = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_BEGIN("%[step]")                  //
      "ldp %[block], %[list], [%[lists]]\n"            //
      POOLALLOC_RSEQ_PASS_GATE("%[block]", "%[list]")  //
      "ldr %[list], [%[slot], %[index], lsl #3]\n"
      "lsr %[block], %[list], #16\n"
      "cbz %[block], %l[miss]\n"
      "ldr %[step], [%[block]]\n"
      "add %[list], %[list], #1\n"
      "eor %[step], %[step], %[secret]\n"
      "ror %[step], %[step], #56\n"
      "tst %[step], #0xfffff\n"
      "b.ne %l[miss]\n"
      "add %[list], %[list], %[step]\n"
      "str %[list], [%[slot], %[index], lsl #3]\n"
      "2:\n"
      : [block] "=&r"(block), [slot] "=&r"(slot), [list] "=&r"(list), [step] "=&r"(step)
      :
      [area] "r"(area_address(area)), [lists] "r"(&lists), [index] "r"(index), [secret] "r"(secret)
      : "cc", "memory"
      : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool push(AreaOffset area, uint64_t* lists, size_t index,
                                        const uint64_t& secret, void* block) {
  uint64_t slot = 0;
  uint64_t list = 0;
  uint64_t step = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[step]")                   //
                    POOLALLOC_RSEQ_PASS_GATE("%[lists]", "%[lists]")  //
                    "ldr %[step], [%[slot], %[index], lsl #3]\n"
                    "tst %[step], #0xff\n"
                    "b.eq %l[miss]\n"
                    "sub %[step], %[step], #1\n"
                    "mov %[list], %[step]\n"
                    "bfi %[list], %[block], #16, #48\n"
                    "subs %[step], %[step], %[list]\n"
                    "b.eq %l[miss]\n"
                    "eor %[step], %[secret], %[step], ror #8\n"
                    "str %[step], [%[block]]\n"
                    "str %[list], [%[slot], %[index], lsl #3]\n"
                    "2:\n"
                    : [slot] "=&r"(slot), [list] "=&r"(list), [step] "=&r"(step)
                    : [area] "r"(area_address(area)), [lists] "r"(lists), [index] "r"(index),
                      [secret] "r"(secret), [block] "r"(block)
                    : "cc", "memory"
                    : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool exchange(AreaOffset area, uint64_t* lists, size_t index,
                                            uint64_t& list) {
  uint64_t slot = 0;
  uint64_t step = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_BEGIN("%[step]")                   //
      POOLALLOC_RSEQ_PASS_GATE("%[lists]", "%[lists]")  //
      "ldr %[step], [%[slot], %[index], lsl #3]\n"
      "str %[list], [%[slot], %[index], lsl #3]\n"
      "2:\n"
      : [slot] "=&r"(slot), [step] "=&r"(step)
      : [area] "r"(area_address(area)), [lists] "r"(lists), [index] "r"(index), [list] "r"(list)
      : "cc", "memory"
      : miss);
  asm("");
  list = step;
  return true;
miss:
  return false;
}

}  // namespace poolalloc::os::rseq
