/* subject SCENARIO [NAME]: a server whose heap is known. It knows nothing of poolalloc.
 *
 * It prints "ready" and then obeys the letters on its stdin, answering each with "done". */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)
#define SITE __attribute__((noinline))

static inline void* keep(void* block) {
  __asm__ volatile("" : "+r"(block) : : "memory");
  return block;
}

static inline __attribute__((always_inline)) void* new_reply(void) {
  return keep(memset(malloc(96), 1, 96));
}

/* Frees blocks of the size that it leaks, from another place. */
SITE void serve_request(void) {
  void* parts[3];
  for (int i = 0; i < 3; ++i) parts[i] = keep(malloc(96));
  for (int i = 0; i < 3; ++i) free(parts[i]);
}

SITE void forget_reply(void) { keep(new_reply()); }

/* Leaks 24 MiB from one place and 4 MiB from another. The first is most of what it keeps, and each
 * 512 KiB of a run has one sample, so the estimate is within 15% whatever the random numbers are.
 */
SITE void leak(void) {
  for (int round = 0; round < 2; ++round) {
    for (size_t bytes = 0; bytes < 12 * MIB; bytes += 96) forget_reply();
    for (int i = 0; i < 50000; ++i) serve_request();
  }
  keep(calloc(4, MIB));
}

static char* buffer;
static size_t buffer_size;

SITE void grow_buffer(size_t bytes) {
  buffer = keep(realloc(buffer, buffer_size + bytes));
  memset(buffer + buffer_size, 1, bytes);
  buffer_size += bytes;
}

/* Leaks 16 MiB in blocks that realloc leaves where they are. */
SITE void append_newline(void) {
  for (size_t bytes = 0; bytes < 16 * MIB; bytes += 94) keep(realloc(keep(malloc(94)), 95));
}

/* Keeps one block in ten of 30 MiB. */
static void fragment(void) {
  enum { kCount = 30 * MIB / 96 };
  void** blocks = malloc(kCount * sizeof(void*));
  for (size_t i = 0; i < kCount; ++i) blocks[i] = new_reply();
  for (size_t i = 0; i < kCount; ++i) free(i % 10 != 0 ? blocks[i] : NULL);
  free(blocks);
}

/* Stamped blocks of all sizes, of which one that is handed out twice ends the process. */
static void* churn(void* unused) {
  enum { kSlots = 512 };
  uintptr_t* slots[kSlots] = {0};
  for (uint64_t random = (uintptr_t)slots;;) {
    random = random * 6364136223846793005U + 1;
    uintptr_t** slot = &slots[(random >> 33) % kSlots];
    if (*slot != NULL && **slot != (uintptr_t)slot) abort();
    const size_t size = 8 + (random >> 44) / ((size_t)1 << (random >> 29) % 16);
    if (random >> 28 & 1) {
      *slot = realloc(*slot, size);
    } else {
      free(*slot);
      *slot = malloc(size);
    }
    **slot = (uintptr_t)slot;
  }
  return unused;
}

static void map_own_memory(void) {
  mmap((void*)0x2000000000, 40 * MIB, PROT_READ | PROT_WRITE,
       MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
}

static void* fork_short_lives(void* unused) {
  for (unsigned life = 0;; ++life) {
    if (fork() == 0) _exit(usleep(life % 8 * 20000));
    usleep(3000);
    while (waitpid(-1, NULL, WNOHANG) > 0) {
    }
  }
  return unused;
}

static void start(void* (*function)(void*)) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, function, NULL) != 0) abort();
}

static void say(const char* line) {
  if (write(STDOUT_FILENO, line, strlen(line)) < 0) abort();
}

static void* obey(void* unused) {
  say("ready\n");
  for (char letter = 0; read(STDIN_FILENO, &letter, 1) == 1; say("done\n")) {
    if (letter == 'l') leak();
    if (letter == 'f') fragment();
    if (letter == 'g') grow_buffer(8 * MIB);
    if (letter == 'r') append_newline();
    if (letter == 'a') serve_request();
    if (letter == 'm') map_own_memory();
    if (letter == 'w' && fork() == 0) pause(); /* a worker */
    if (letter == 'c' && chroot(".") != 0) abort();
    if (letter == 'u') prctl(PR_SET_DUMPABLE, 0);
    if (letter == 'x') execl("/bin/cat", "cat", NULL);
    if (letter == 'k' && fork() != 0) pause(); /* the child goes on */
  }
  exit(0);
  return unused;
}

int main(int argc, char** argv) {
  const char* scenario = argc > 1 ? argv[1] : "";
  /* Under Yama only a parent may look otherwise, and the command is a sibling. */
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
  if (argc > 2) prctl(PR_SET_NAME, argv[2]);
  if (strcmp(scenario, "busy") == 0) {
    start(churn);
    start(churn);
  } else if (strcmp(scenario, "forking") == 0) {
    start(fork_short_lives);
  } else if (strcmp(scenario, "headless") == 0) {
    start(obey);
    pthread_exit(NULL);
  }
  obey(NULL);
}
