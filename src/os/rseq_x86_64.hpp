// The sections of os/rseq.hpp for x86-64. Include that file, not this one.
#pragma once

// Emits the section's descriptor and abort handler, and arms it. The section ends at label 2. The
// handler follows glibc's signature, here the operand of an undefined instruction. `?` puts both
// into the function's section group, so that they are discarded with it.
#define POOLALLOC_RSEQ_BEGIN(scratch)        \
  ".pushsection __rseq_cs, \"aw?\"\n"        \
  ".balign 32\n"                             \
  "3: .long 0, 0\n"                          \
  ".quad 1f, 2f - 1f, 4f\n"                  \
  ".popsection\n"                            \
  ".pushsection .text.rseq_abort, \"ax?\"\n" \
  ".byte 0x0f, 0xb9, 0x3d\n"                 \
  ".long 0x53053053\n"                       \
  "4: jmp %l[miss]\n"                        \
  ".popsection\n"                            \
  "lea 3b(%%rip), " scratch                  \
  "\n"                                       \
  "mov " scratch                             \
  ", %%fs:8(%[area])\n"                      \
  "1:\n"

namespace poolalloc::os::rseq {

// What glibc registers, and what precedes each abort handler.
inline constexpr uint32_t kSignature = 0x53053053;

inline int32_t current_cpu(AreaOffset area) {
  int32_t cpu = 0;
  asm volatile("mov %%fs:4(%1), %0" : "=r"(cpu) : "r"(area));
  return cpu;
}

// Needs the lists in a register.
#define POOLALLOC_RSEQ_PASS_GATE(lists, scratch) \
  "mov %%fs:4(%[area]), %k[" scratch             \
  "]\n"                                          \
  "cmp %k[" scratch "], 4(%[" lists              \
  "])\n"                                         \
  "jne %l[miss]\n"

// The empty asm after each section keeps GCC before 12.4 from misplacing an asm goto's outputs.

// NOLINTBEGIN(readability-non-const-parameter): the assembly writes through them
[[gnu::always_inline]] inline bool pop(AreaOffset area, const ThreadLists& lists, size_t index,
                                       const uint64_t& secret, void*& block) {
  const uintptr_t offset = address_of(&lists) - address_of(__builtin_thread_pointer());
  uint64_t base = 0;
  uint64_t list = 0;
  uint64_t step = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_BEGIN("%[block]")  //
      "mov %%fs:(%[lists]), %[list]\n"
      "mov %%fs:8(%[lists]), %[base]\n"          //
      POOLALLOC_RSEQ_PASS_GATE("list", "block")  //
      "mov (%[base], %[index], 8), %[block]\n"
      "lea 1(%[block]), %[list]\n"
      "shr $16, %[block]\n"
      "jz %l[miss]\n"
      "mov (%[block]), %[step]\n"
      "xor %[secret], %[step]\n"
      "rol $8, %[step]\n"
      "test $0xfffff, %k[step]\n"
      "jnz %l[miss]\n"
      "add %[step], %[list]\n"
      "mov %[list], (%[base], %[index], 8)\n"
      "2:\n"
      : [block] "=&a"(block), [list] "=&r"(list), [base] "=&r"(base), [step] "=&r"(step)
      : [area] "r"(area), [lists] "r"(offset), [index] "r"(index), [secret] "m"(secret)
      : "cc", "memory"
      : miss);
  asm("");
  return true;
miss:
  return false;
}

// The multiplication is a shift that needs no copy of its operand.
[[gnu::always_inline]] inline bool push(AreaOffset area, uint64_t* lists, size_t index,
                                        const uint64_t& secret, void* block) {
  uint64_t list = 0;
  uint64_t step = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[step]")            //
                    POOLALLOC_RSEQ_PASS_GATE("lists", "step")  //
                    "imul $0x10000, %[block], %[list]\n"
                    "mov (%[lists], %[index], 8), %[step]\n"
                    "sub $1, %b[step]\n"
                    "jb %l[miss]\n"
                    "mov %w[step], %w[list]\n"
                    "sub %[list], %[step]\n"
                    "jz %l[miss]\n"
                    "ror $8, %[step]\n"
                    "xor %[secret], %[step]\n"
                    "mov %[step], (%[block])\n"
                    "mov %[list], (%[lists], %[index], 8)\n"
                    "2:\n"
                    : [list] "=&r"(list), [step] "=&r"(step)
                    : [area] "r"(area), [lists] "r"(lists), [index] "r"(index),
                      [secret] "m"(secret), [block] "r"(block)
                    : "cc", "memory"
                    : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool exchange(AreaOffset area, uint64_t* lists, size_t index,
                                            uint64_t& list) {
  uint64_t old = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[old]")            //
                    POOLALLOC_RSEQ_PASS_GATE("lists", "old")  //
                    "mov (%[lists], %[index], 8), %[old]\n"
                    "mov %[list], (%[lists], %[index], 8)\n"
                    "2:\n"
                    : [old] "=&r"(old)
                    : [area] "r"(area), [lists] "r"(lists), [index] "r"(index), [list] "r"(list)
                    : "cc", "memory"
                    : miss);
  asm("");
  list = old;
  return true;
miss:
  return false;
}
// NOLINTEND(readability-non-const-parameter)

}  // namespace poolalloc::os::rseq
