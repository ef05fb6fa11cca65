// Prints the median CPU time and resident memory that a process's first pthread_create takes,
// over fresh processes.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { kRuns = 101 };

static long microseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static long anonymous_kib(void) {
  FILE* status = fopen("/proc/self/status", "r");
  if (status == NULL) exit(1);
  char line[256];
  long kib = 0;
  while (fgets(line, sizeof line, status) != NULL) {
    if (strncmp(line, "RssAnon:", 8) == 0) kib = strtol(line + 8, NULL, 10);
  }
  fclose(status);
  return kib;
}

static void* do_nothing(void* argument) { return argument; }

static int measure_once(void) {
  const long kib_before = anonymous_kib();
  const long start = microseconds();
  pthread_t thread;
  if (pthread_create(&thread, NULL, do_nothing, NULL) != 0) return 1;
  const long elapsed = microseconds() - start;
  pthread_join(thread, NULL);
  printf("%ld %ld\n", elapsed, anonymous_kib() - kib_before);
  return 0;
}

static int compare(const void* a, const void* b) {
  return (*(const long*)a > *(const long*)b) - (*(const long*)a < *(const long*)b);
}

int main(int count, char** words) {
  if (count > 1) return measure_once();
  long times[kRuns];
  long sizes[kRuns];
  setenv("SELF", words[0], 1);
  for (int run = 0; run < kRuns; ++run) {
    char line[64];
    FILE* child = popen("exec \"$SELF\" once", "r");
    if (child == NULL || fgets(line, sizeof line, child) == NULL || pclose(child) != 0) return 1;
    char* rest = NULL;
    times[run] = strtol(line, &rest, 10);
    sizes[run] = strtol(rest, NULL, 10);
  }
  qsort(times, kRuns, sizeof *times, compare);
  qsort(sizes, kRuns, sizeof *sizes, compare);
  printf("first pthread_create: %ld us (quartiles %ld to %ld), %ld KiB stay resident\n",
         times[kRuns / 2], times[kRuns / 4], times[3 * kRuns / 4], sizes[kRuns / 2]);
  return 0;
}
