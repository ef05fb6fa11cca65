/* Stops a test that runs on another allocator than TEST_ALLOCATOR names. A failed preload only
 * prints a warning, and the test would then pass on glibc. */
#include <malloc.h>
#include <poolalloc/poolalloc.h>
#include <string.h>

#include "require.h"

#pragma weak poolalloc_get_stats

static uint64_t bytes_in_use(void) {
  struct poolalloc_stats stats;
  REQUIRE(poolalloc_get_stats(&stats, sizeof stats) == 0);
  return stats.in_use;
}

__attribute__((constructor)) static void require_expected_allocator(void) {
  const char* expected = getenv("TEST_ALLOCATOR");
  if (expected == NULL) return;
  if (strcmp(expected, "glibc") == 0) {
    REQUIRE(poolalloc_get_stats == NULL);
    return;
  }
  REQUIRE(poolalloc_get_stats != NULL);
  const uint64_t before = bytes_in_use();
  void* block = malloc(100000);
  REQUIRE(bytes_in_use() >= before + 100000);
  free(block);
}
