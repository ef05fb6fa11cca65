/* Prints what getc and seteuid cost in a program with one thread, once it has freed enough for the
   reclaimer's thread to run. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { kBlocks = 100000, kReads = 20000000, kChanges = 100000 };

static double nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

int main(void) {
  static void* blocks[kBlocks];
  for (int i = 0; i < kBlocks; ++i) {
    if ((blocks[i] = malloc(1000)) == NULL) return 1;
    memset(blocks[i], 1, 1000);
  }
  for (int i = 0; i < kBlocks / 2; ++i) free(blocks[i]);

  FILE* zeros = fopen("/dev/zero", "re");
  if (zeros == NULL) return 1;
  const double start = nanoseconds();
  for (int i = 0; i < kReads; ++i) getc(zeros);
  const double read = nanoseconds();
  fclose(zeros);

  const uid_t own = geteuid();
  const uid_t other = own == 0 ? 65534 : own;
  for (int i = 0; i < kChanges; ++i) {
    if (seteuid(i % 2 == 0 ? other : own) != 0) return 1;
  }
  printf("getc %.2f ns, seteuid %.0f ns\n", (read - start) / kReads,
         (nanoseconds() - read) / kChanges);
  return 0;
}
