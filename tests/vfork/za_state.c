// vfork saves the data that its caller has left in SME's ZA array, and turns ZA off.
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/wait.h>
#include <unistd.h>

enum { kMaxRowBytes = 256, kRows = 3 };

static char data[kRows * kMaxRowBytes];
static char saved[sizeof data];
static _Alignas(16) struct {
  char* buffer;
  uint16_t rows;
  char reserved[6];
} lazy_save = {saved, kRows, {0}};

int main(void) {
  if ((getauxval(AT_HWCAP2) & 1UL << 23) == 0) {
    puts("skipped: the processor has no SME");
    return 77;
  }
  for (size_t i = 0; i < sizeof data; ++i) data[i] = (char)(1 + i % 101);
  size_t row_bytes = 0;
  // rdsvl x16, 1; smstart za
  __asm__ volatile(".inst 0x04bf5830, 0xd503457f; mov %0, x16" : "=r"(row_bytes)::"x16");
  for (size_t row = 0; row < kRows; ++row) {
    // ldr za[w12, 0], [x16]
    __asm__ volatile("mov x12, %0; mov x16, %1; .inst 0xe1000200" ::"r"(row),
                     "r"(data + row * row_bytes)
                     : "x12", "x16", "memory");
  }
  __asm__ volatile("msr s3_3_c13_c0_5, %0" ::"r"(&lazy_save) : "memory");  // tpidr2_el0

  if (vfork() == 0) _exit(0);
  uint64_t pending_save = 0;
  uint64_t modes = 0;
  __asm__ volatile("mrs %0, s3_3_c13_c0_5; mrs %1, s3_3_c4_c2_2"  // tpidr2_el0, svcr
                   : "=r"(pending_save), "=r"(modes)::"memory");
  wait(NULL);
  const int intact = memcmp(saved, data, kRows * row_bytes) == 0 && saved[kRows * row_bytes] == 0;
  printf("pending save %lx, modes %lx, data intact %d\n", pending_save, modes, intact);
  return pending_save != 0 || modes != 0 || !intact;
}
