/* subject SCENARIO [PATH]: a program whose heap is known, for profile_test.py. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)
#define SITE __attribute__((noinline))

static void* keep(void* block) {
  __asm__ volatile("" : "+r"(block) : : "memory");
  return block;
}

/* Each of these leaks in one run. A thread's run is misjudged by less than one 512 KiB window at
 * each end, which is under 15% of it whatever the random numbers are. */
SITE void leak_small(void) {
  for (size_t bytes = 0; bytes < 16 * MIB; bytes += 64) keep(malloc(64));
}

SITE void leak_mixed(void) {
  for (size_t i = 0; i < 32; ++i) {
    for (size_t size = 16; size < MIB; size *= 2) keep(calloc(1, size));
  }
}

SITE void leak_large(void) {
  for (size_t i = 0; i < 16; ++i) keep(aligned_alloc(4096, 4 * MIB));
}

SITE void churn(void) {
  for (size_t i = 0; i < 100000; ++i) free(keep(malloc(1024)));
}

/* One block goes round and round, so no list is ever refilled, in each way to get one. */
enum { kTurns = 400000 };

SITE void turn_malloc(void) {
  for (size_t i = 0; i < kTurns; ++i) free(keep(malloc(100)));
}

SITE void turn_calloc(void) {
  for (size_t i = 0; i < kTurns; ++i) free(keep(calloc(1, 100)));
}

SITE void turn_aligned(void) {
  for (size_t i = 0; i < kTurns; ++i) free(keep(aligned_alloc(i % 2 ? 64 : 256, 100)));
}

SITE void turn_realloc(void) {
  for (size_t i = 0; i < kTurns; ++i) free(keep(realloc(keep(realloc(NULL, 10)), 90)));
}

SITE void turn_large(void) {
  for (size_t i = 0; i < kTurns / 1000; ++i) free(keep(malloc(100000)));
}

/* Sampling makes no block move. */
SITE void turn_in_place(void) {
  for (int i = 0; i < 100; ++i) {
    void* block = keep(malloc(300000));
    const size_t before = (size_t)block;
    block = keep(realloc(block, 100000));
    if ((size_t)block != before) abort();
    free(block);
  }
}

/* The other extreme: every few blocks need a refill. */
SITE void never_turn(void) {
  for (size_t i = 0; i < kTurns / 200; ++i) keep(i % 2 ? malloc(20000) : calloc(1, 20000));
}

SITE void* grow(void) {
  void* buffer = NULL;
  for (size_t bytes = 4096; bytes <= 24 * MIB; bytes += 4096) buffer = keep(realloc(buffer, bytes));
  return buffer;
}

static int compare_and_leak(const void* a, const void* b) {
  leak_small();
  return keep((void*)a) == b;
}

/* libc, which has no frame pointers, lies between this function and the leak. */
SITE void sort_and_leak(void) {
  int numbers[2] = {0};
  qsort(numbers, 2, sizeof(int), compare_and_leak);
}

SITE void* thread_main(void* unused) {
  leak_mixed();
  return keep(unused);
}

SITE void leak_everywhere(void) {
  pthread_t thread;
  pthread_create(&thread, NULL, thread_main, NULL);
  sort_and_leak();
  churn();
  leak_large();
  grow();
  pthread_join(thread, NULL);
}

static int write_profile(const char* path) {
  int (*function)(const char*) = dlsym(RTLD_DEFAULT, "poolalloc_write_profile");
  return function != NULL ? function(path) : -1;
}

static void* load_libraries(void* unused) {
  for (int i = 0; i < 100; ++i) dlclose(dlopen("libm.so.6", RTLD_NOW));
  return unused;
}

static void* sample_often(void* unused) {
  for (int i = 0; i < 3000; ++i) free(keep(malloc(MIB / 2 - i % 2)));
  return unused;
}

static void* write_often(void* unused) {
  for (int i = 0; i < 20; ++i) write_profile(NULL);
  return unused;
}

static void stress(void) {
  void* (*const work[])(void*) = {load_libraries, sample_often, sample_often, write_often};
  pthread_t threads[4];
  for (int i = 0; i < 4; ++i) pthread_create(&threads[i], NULL, work[i], NULL);
  for (int i = 0; i < 10; ++i) {
    if (fork() == 0) _exit(keep(malloc(MIB)) == NULL || write_profile(NULL) != 0);
    int status = 1;
    if (wait(&status) < 0 || status != 0) _exit(1);
  }
  for (int i = 0; i < 4; ++i) pthread_join(threads[i], NULL);
}

int main(int argc, char** argv) {
  const char* scenario = argc > 1 ? argv[1] : "";
  if (strcmp(scenario, "leak") == 0) {
    leak_everywhere();
  } else if (strcmp(scenario, "turns") == 0) {
    turn_malloc();
    turn_calloc();
    turn_aligned();
    turn_realloc();
    turn_large();
    turn_in_place();
    never_turn();
  } else if (strcmp(scenario, "family") == 0) {
    /* The parent writes first, so that its children inherit a name that is taken. */
    if (write_profile(NULL) != 0) return 1;
    if (fork() == 0) return execl(argv[0], argv[0], "large", NULL);
    if (chdir("/") != 0) return 1;
    memset(getenv("POOLALLOC_PROFILE"), 'x', 4); /* as setproctitle does */
    if (fork() == 0) leak_small();
    while (wait(NULL) > 0) continue;
  } else if (strcmp(scenario, "large") == 0) {
    leak_large();
  } else if (strcmp(scenario, "request") == 0) {
    leak_large();
    printf("%d\n", write_profile(argv[2]));
    leak_small();
  } else if (strcmp(scenario, "killed") == 0) {
    leak_large();
    free(grow());
    leak_small(); /* stays under the peak */
    raise(SIGKILL);
  } else if (strcmp(scenario, "creep") == 0) {
    for (int i = 0; i < 200; ++i) usleep(keep(malloc(MIB)) != NULL ? 500 : 0);
  } else if (strcmp(scenario, "stress") == 0) {
    stress();
  } else if (strcmp(scenario, "remove") == 0) {
    return rmdir(argv[2]);
  }
  return 0;
}
