// A child of vfork runs on its parent's rseq area, but the kernel neither updates the CPU id there
// nor aborts the child's sections. If it allocated, as shells and Java's launcher do, it would race
// with the threads on whichever CPU its parent last ran. So the parent leaves rseq for the time.
#include <sys/auxv.h>

#include <cerrno>
#include <cstdint>

#include "api/fork.hpp"
#include "cache/thread_cache.hpp"
#include "os/process.hpp"
#include "os/rseq.hpp"

using namespace poolalloc;

#if defined(__aarch64__)
// A caller may have left data in SME's ZA array, for whoever needs the array next to save. The ABI
// has vfork do that and turn ZA off, since two processes would otherwise share the save area. The
// instructions are numbers for the sake of older assemblers.
static void turn_za_off() {
  constexpr unsigned long kHasSme = 1UL << 23;
  if ((getauxval(AT_HWCAP2) & kHasSme) == 0) return;
  const struct {
    char* buffer;
    uint16_t rows;
  }* save = nullptr;
  asm volatile("mrs %0, s3_3_c13_c0_5" : "=r"(save));  // tpidr2_el0
  if (save == nullptr) return;
  for (uint64_t row = 0, to = reinterpret_cast<uintptr_t>(save->buffer);
       to != 0 && row < save->rows; ++row) {
    asm volatile(
        "mov x12, %1; mov x16, %0\n"
        ".inst 0xe1200200\n"  // str za[w12, 0], [x16]
        ".inst 0x04305830\n"  // addsvl x16, x16, 1
        "mov %0, x16"
        : "+r"(to)
        : "r"(row)
        : "x12", "x16", "memory");
  }
  asm volatile("msr s3_3_c13_c0_5, xzr; .inst 0xd503447f" ::: "memory");  // smstop za
}
#endif

extern "C" {

[[gnu::used]] bool leave_rseq_for_vfork() {
#if defined(__aarch64__)
  turn_za_off();
#endif
  api::in_vfork = true;
  // Asked even if there is one thread, or the child might register in its parent's name.
  const bool registered = os::rseq_area() != nullptr;
  // A filter that lets the child run a program allows rseq, where libc calls that at start-up.
  // Elsewhere it may not, but a corrupt heap is worse.
  const Permit permit(Permit::kDemanded);
  return registered && !os::single_threaded() && os::rseq::set_registered(false);
}

// Runs in the parent only.
[[gnu::used]] int finish_vfork(long result, bool left_rseq) {
  api::in_vfork = false;
  const Permit permit(Permit::kDemanded);
  if (left_rseq && os::rseq::set_registered(true)) cache::give_up_thread_cache();
  if (result >= 0) return static_cast<int>(result);
  errno = static_cast<int>(-result);
  return -1;
}

}  // extern "C"

// The child overwrites the stack, so the return address and `left_rseq` wait in registers.
#if defined(__x86_64__)
asm(R"(
  .pushsection .text
  .globl vfork
  .type vfork, @function
vfork:
  .cfi_startproc
  endbr64
  push %rax
  .cfi_adjust_cfa_offset 8
  call leave_rseq_for_vfork
  movzbl %al, %esi
  pop %rax
  .cfi_adjust_cfa_offset -8
  pop %rdx
  .cfi_adjust_cfa_offset -8
  .cfi_register %rip, %rdx
  mov $58, %eax  # SYS_vfork
  syscall
  test %rax, %rax
  jnz 1f
  jmp *%rdx      # not ret, which would let the child overwrite the parent's shadow stack entry
1:
  push %rdx
  .cfi_adjust_cfa_offset 8
  .cfi_offset %rip, -8
  mov %rax, %rdi
  jmp finish_vfork
  .cfi_endproc
  .size vfork, . - vfork
  .popsection
)");
#else
asm(R"(
  .pushsection .text
  .balign 4
  .globl vfork
  .type vfork, %function
vfork:
  .cfi_startproc
  hint 34  // bti c
  str x30, [sp, -16]!
  .cfi_adjust_cfa_offset 16
  .cfi_offset x30, -16
  bl leave_rseq_for_vfork
  ldr x30, [sp], 16
  .cfi_adjust_cfa_offset -16
  .cfi_restore x30
  and w9, w0, 1
  mov x0, 0x4111  // CLONE_VM | CLONE_VFORK | SIGCHLD
  mov x1, sp
  mov x8, 220     // SYS_clone
  svc 0
  cbnz x0, 1f
  br x30          // not ret, which would let the child overwrite the parent's shadow stack entry
1:
  mov w1, w9
  b finish_vfork
  .cfi_endproc
  .size vfork, . - vfork
  .popsection
)");
#endif
