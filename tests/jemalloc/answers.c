// What only poolalloc promises: true figures, purging, ids, and the names that it refuses.
// Prints the report with the letters of its argument, if it has one.
#include <errno.h>
#include <poolalloc/jemalloc.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "api/require.h"

enum { kBlocks = 20000, kBlockBytes = 1024, kMiB = 1 << 20, kAll = MALLCTL_ARENAS_ALL };

// `format` has a place for each index that it needs.
static size_t read_value(size_t bytes, const char* format, size_t first, size_t second) {
  char name[80];
  size_t value = 0;
  snprintf(name, sizeof name, format, first, second);
  REQUIRE(mallctl(name, &value, &bytes, NULL, 0) == 0);
  return value;
}

static size_t figure(const char* name) { return read_value(sizeof(size_t), name, 0, 0); }
static size_t number(const char* name) { return read_value(sizeof(unsigned), name, 0, 0); }
static size_t of(const char* format, size_t index) { return read_value(8, format, index, 0); }

static int act(const char* format, size_t arena) {
  char name[80];
  snprintf(name, sizeof name, format, arena);
  return mallctl(name, NULL, NULL, NULL, 0);
}

static void refresh(void) {
  const uint64_t before = figure("epoch");
  uint64_t epoch = 0;
  size_t length = sizeof epoch;
  REQUIRE(mallctl("epoch", &epoch, &length, &epoch, length) == 0 && epoch == before + 1);
}

static void check_sums(size_t arena) {
  size_t small = 0;
  for (size_t bin = 0; bin < number("arenas.nbins"); ++bin) {
    const size_t regions = read_value(8, "stats.arenas.%zu.bins.%zu.curregs", arena, bin);
    const size_t slabs = read_value(8, "stats.arenas.%zu.bins.%zu.curslabs", arena, bin);
    const size_t size = of("arenas.bin.%zu.size", bin);
    REQUIRE(regions <= slabs * read_value(4, "arenas.bin.%zu.nregs", bin, 0));
    REQUIRE(nallocx(size, size % 4096 == 0 ? MALLOCX_ALIGN(4096) : 0) == size);
    small += regions * size;
  }
  REQUIRE(small == of("stats.arenas.%zu.small.allocated", arena));
  REQUIRE(small + of("stats.arenas.%zu.large.allocated", arena) == figure("stats.allocated"));
  REQUIRE(of("stats.arenas.%zu.pactive", arena) * figure("arenas.page") == figure("stats.active"));
  REQUIRE(figure("stats.allocated") <= figure("stats.active"));
  REQUIRE(figure("stats.active") + figure("stats.metadata") <= figure("stats.resident"));
}

static void** fill(void) {
  static void* blocks[kBlocks];
  for (size_t i = 0; i < kBlocks; ++i) blocks[i] = mallocx(kBlockBytes, MALLOCX_ZERO);
  return blocks;
}

static void empty(void** blocks) {
  for (size_t i = 0; i < kBlocks; ++i) sdallocx(blocks[i], kBlockBytes, 0);
}

static void figures_move_with_the_epoch(void) {
  refresh();
  const size_t before = figure("stats.allocated");
  void** blocks = fill();
  void* big = mallocx(8 * kMiB, 0);
  uint64_t epoch = 0;
  size_t wrong_length = 4;
  REQUIRE(mallctl("epoch", &epoch, &wrong_length, &epoch, sizeof epoch) == EINVAL);
  REQUIRE(figure("stats.allocated") == before);
  refresh();
  REQUIRE(figure("stats.allocated") == before + kBlocks * kBlockBytes + 8 * kMiB);
  REQUIRE(of("stats.arenas.%zu.large.allocated", kAll) >= 8 * kMiB);
  check_sums(0);
  check_sums(kAll);
  check_sums(number("arenas.narenas"));

  empty(blocks);
  dallocx(big, 0);
  REQUIRE(act("arena.%zu.purge", number("arenas.narenas")) == 0);
  refresh();
  REQUIRE(figure("stats.allocated") == before && figure("stats.active") < kMiB);
  REQUIRE(figure("stats.resident") - figure("stats.metadata") < kMiB);
}

// Needs short epochs and no thread, so that nothing else returns the memory.
static void decay_returns_what_is_due(void) {
  empty(fill());
  int tries = 0;
  do {
    REQUIRE(++tries < 5000 && act("arena.%zu.decay", kAll) == 0);
    usleep(2000);
    refresh();
  } while (figure("stats.resident") - figure("stats.metadata") > 4 * kMiB);
}

static void ids_are_distinct_and_run_out(void) {
  unsigned id = 0;
  unsigned count = 0;
  size_t length = sizeof id;
  void* hooks = &id;
  REQUIRE(mallctl("arenas.create", &id, &length, &hooks, sizeof hooks) == ENOENT);
  while (mallctl("arenas.create", &id, &length, NULL, 0) == 0) REQUIRE(id == ++count);
  REQUIRE(mallctl("arenas.create", &id, &length, NULL, 0) == EAGAIN);
  REQUIRE(count > 4000 && count < 4095 && number("arenas.narenas") == count + 1);

  char* block = mallocx(100, MALLOCX_ARENA(count));
  strcpy(block, "kept");
  refresh();
  REQUIRE(of("stats.arenas.%zu.small.allocated", count) == 0);
  for (; count > 0; --count) REQUIRE(act("arena.%zu.destroy", count) == 0);
  REQUIRE(strcmp(block, "kept") == 0);
  free(block);
}

// Each id has one holder at a time, or the second of two to destroy it would fail.
static void* churn_arenas(void* unused) {
  for (int round = 0; round < 100000; ++round) {
    REQUIRE(act("arena.%zu.destroy", number("arenas.create")) == 0);
  }
  return unused;
}

static void threads_never_share_an_id(void) {
  pthread_t threads[4];
  for (int i = 0; i < 4; ++i) REQUIRE(pthread_create(&threads[i], NULL, churn_arenas, NULL) == 0);
  for (int i = 0; i < 4; ++i) pthread_join(threads[i], NULL);
}

static void a_large_block_resizes_in_place(void) {
  char* block = memset(mallocx(2 * kMiB, 0), 1, 2 * kMiB);
  REQUIRE(xallocx(block, kMiB, 0, 0) == kMiB);
  REQUIRE(xallocx(block, 2 * kMiB, SIZE_MAX - 2 * kMiB, MALLOCX_ZERO) == 2 * kMiB);
  REQUIRE(block[kMiB - 1] == 1 && block[kMiB] == 0 && block[2 * kMiB - 1] == 0);
  free(block);
}

static void print(void* stream, const char* text) { fputs(text, stream); }

int main(int count, char** words) {
  if (count > 1) {
    malloc_stats_print(count > 2 ? NULL : print, stdout, words[1]);
    return 0;
  }
  REQUIRE(strstr((const char*)figure("version"), "poolalloc") != NULL);
  REQUIRE(act("thread.allocatedp", 0) == ENOENT && act("arena.0.extent_hooks", 0) == ENOENT);
  REQUIRE(act("experimental.utilization.query", 0) == ENOENT && act("arena.0.reset", 0) == ENOENT);
  figures_move_with_the_epoch();
  decay_returns_what_is_due();
  a_large_block_resizes_in_place();
  ids_are_distinct_and_run_out();
  threads_never_share_an_id();
  return 0;
}
