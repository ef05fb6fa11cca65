/* Prints which of three ways to allocate show up in poolalloc's statistics. */
#include <poolalloc/poolalloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { kBytes = 1 << 20 };

static char text[kBytes];
static void* volatile kept;

static uint64_t in_use(void) {
  struct poolalloc_stats stats;
  if (poolalloc_get_stats(&stats, sizeof stats) != 0) abort();
  return stats.in_use;
}

static void* duplicate(size_t bytes) {
  memset(text, 'x', bytes - 1);
  return strdup(text);
}

static const char* owner(void* (*allocate)(size_t)) {
  const uint64_t before = in_use();
  kept = allocate(kBytes);
  return in_use() >= before + kBytes ? "ours" : "other";
}

int main(void) {
  printf("poolalloc_malloc=%s", owner(poolalloc_malloc));
  printf(" malloc=%s", owner(malloc));
  printf(" strdup=%s\n", owner(duplicate));
  return 0;
}
