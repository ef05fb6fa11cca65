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

// The empty asm after each section keeps GCC before 12.4 from misplacing an asm goto's outputs.

template <ptrdiff_t kLists>
[[gnu::always_inline]] inline bool pop(AreaOffset area, const ptrdiff_t* table, size_t index,
                                       const uint64_t& secret, void*& block) {
  uint64_t cache = 0;
  uint64_t room = 0;
  uint64_t next = 0;
  asm volatile goto(
      POOLALLOC_RSEQ_BEGIN("%[cache]")  //
      "movslq %%fs:4(%[area]), %[cache]\n"
      "mov (%[table], %[cache], 8), %[cache]\n"
      "add %[table], %[cache]\n"
      "mov %c[lists](%[cache], %[index], 8), %[block]\n"
      "lea 1(%[block]), %k[room]\n"
      "shr $16, %[block]\n"
      "jz %l[miss]\n"
      "mov (%[block]), %[next]\n"
      "xor %[secret], %[next]\n"
      "test $0xfffff, %k[next]\n"
      "jnz %l[miss]\n"
      "mov %w[room], %w[next]\n"
      "mov %[next], %c[lists](%[cache], %[index], 8)\n"
      "2:\n"
      : [block] "=&a"(block), [cache] "=&r"(cache), [room] "=&r"(room), [next] "=&r"(next)
      : [area] "r"(area), [table] "r"(table), [lists] "i"(kLists), [index] "r"(index),
        [secret] "m"(secret)
      : "cc", "memory"
      : miss);
  asm("");
  // The next pop has to read that block's link.
  __builtin_prefetch(reinterpret_cast<void*>(next >> kAddressShift));
  return true;
miss:
  return false;
}

template <ptrdiff_t kLists>
[[gnu::always_inline]] inline bool push(AreaOffset area, const ptrdiff_t* table, size_t index,
                                        const uint64_t& secret, void* block) {
  uint64_t cache = 0;
  uint64_t room = 0;
  uint64_t first = 0;
  const uint64_t shifted = reinterpret_cast<uintptr_t>(block) << kAddressShift;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[cache]")  //
                    "movslq %%fs:4(%[area]), %[cache]\n"
                    "mov (%[table], %[cache], 8), %[cache]\n"
                    "add %[table], %[cache]\n"
                    "mov %c[lists](%[cache], %[index], 8), %[first]\n"
                    "movzwl %w[first], %k[room]\n"
                    "xor %[room], %[first]\n"
                    "sub $1, %k[room]\n"
                    "jb %l[miss]\n"
                    "cmp %[first], %[shifted]\n"
                    "je %l[miss]\n"
                    "xor %[secret], %[first]\n"
                    "mov %[first], (%[block])\n"
                    "or %[shifted], %[room]\n"
                    "mov %[room], %c[lists](%[cache], %[index], 8)\n"
                    "2:\n"
                    : [cache] "=&r"(cache), [room] "=&r"(room), [first] "=&r"(first)
                    : [area] "r"(area), [table] "r"(table), [lists] "i"(kLists), [index] "r"(index),
                      [secret] "m"(secret), [block] "r"(block), [shifted] "r"(shifted)
                    : "cc", "memory"
                    : miss);
  asm("");
  return true;
miss:
  return false;
}

[[gnu::always_inline]] inline bool exchange(AreaOffset area, const ptrdiff_t* table, uintptr_t slot,
                                            uint64_t& list) {
  uint64_t cache = 0;
  uint64_t old = 0;
  asm volatile goto(POOLALLOC_RSEQ_BEGIN("%[cache]")  //
                    "movslq %%fs:4(%[area]), %[cache]\n"
                    "mov (%[table], %[cache], 8), %[cache]\n"
                    "test %[cache], %[cache]\n"
                    "jz %l[miss]\n"
                    "mov (%[slot], %[cache]), %[old]\n"
                    "mov %[list], (%[slot], %[cache])\n"
                    "2:\n"
                    : [cache] "=&r"(cache), [old] "=&r"(old)
                    : [area] "r"(area), [table] "r"(table), [slot] "r"(slot), [list] "r"(list)
                    : "cc", "memory"
                    : miss);
  asm("");
  list = old;
  return true;
miss:
  return false;
}

}  // namespace poolalloc::os::rseq
