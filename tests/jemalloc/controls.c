// Calls each control rightly and wrongly, and prints the results that the allocators must share.
#include <poolalloc/jemalloc.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "api/require.h"

struct Name {
  const char* name;
  size_t bytes;
};

static const struct Name kValues[] = {
    {"version", 8},
    {"epoch", 8},
    {"opt.prof", 1},
    {"stats.allocated", 8},
    {"stats.active", 8},
    {"stats.resident", 8},
    {"stats.mapped", 8},
    {"stats.retained", 8},
    {"stats.metadata", 8},
    {"arenas.narenas", 4},
    {"arenas.page", 8},
    {"arenas.nbins", 4},
    {"arenas.bin.3.size", 8},
    {"arenas.bin.3.nregs", 4},
    {"stats.arenas.0.pactive", 8},
    {"stats.arenas.4096.pmuzzy", 8},
    {"stats.arenas.4096.small.allocated", 8},
    {"stats.arenas.4096.large.allocated", 8},
    {"stats.arenas.4096.bins.3.curregs", 8},
    {"stats.arenas.4096.bins.3.curslabs", 8},
    {"thread.arena", 4},
    {"background_thread", 1},
    {"arenas.dirty_decay_ms", 8},
    {"arenas.muzzy_decay_ms", 8},
    {"arena.0.dirty_decay_ms", 8},
    {"arena.0.muzzy_decay_ms", 8},
};

static const char* const kActions[] = {"arena.0.purge",   "arena.4096.purge",
                                       "arena.0.decay",   "arena.4096.decay",
                                       "arena.0.destroy", "thread.tcache.flush"};

static const char* const kWrongNames[] = {"",
                                          ".",
                                          "versio",
                                          "versions",
                                          "Version",
                                          "version.",
                                          "version.0",
                                          ".version",
                                          "stats",
                                          "stats.",
                                          "stats..active",
                                          "arena.0",
                                          "arena.A.purge",
                                          "arena.-1.purge",
                                          "arena.4000.purge",
                                          "arena.4098.purge",
                                          "arena.99999999999999999999.purge",
                                          "arenas.bin.1000.size",
                                          "stats.arenas.4000.pactive",
                                          "stats.arenas.0.bins.1000.curregs",
                                          "stats.arenas.0.bins.0.curregs.0.0.0",
                                          "prof.dump"};

static void try_value(struct Name value) {
  uint64_t buffer[2] = {0, 0};
  size_t length = value.bytes;
  printf("%s: read %d", value.name, mallctl(value.name, buffer, &length, NULL, 0));
  REQUIRE(length == value.bytes && buffer[1] == 0);
  printf(", rewrite %d", mallctl(value.name, NULL, NULL, buffer, value.bytes));
  printf(", long write %d", mallctl(value.name, NULL, NULL, buffer, value.bytes + 1));
  // jemalloc leaves the length of arenas.narenas alone, against its manual.
  const int show_length = strcmp(value.name, "arenas.narenas") != 0;
  for (size_t wrong = value.bytes - 1; wrong <= value.bytes + 1; wrong += 2) {
    memset(buffer, 0x55, sizeof buffer);
    length = wrong;
    printf(", read of %zu: %d", wrong, mallctl(value.name, buffer, &length, NULL, 0));
    printf(" %zu", show_length ? length : 0);
    REQUIRE(((unsigned char*)buffer)[wrong < value.bytes ? wrong : value.bytes] == 0x55);
  }

  size_t mib[8];
  size_t parts = 8;
  length = value.bytes;
  REQUIRE(mallctlnametomib(value.name, mib, &parts) == 0);
  printf(", %zu parts: %d", parts, mallctlbymib(mib, parts, buffer, &length, NULL, 0));
  printf(" %d", mallctlbymib(mib, parts - 1, buffer, &length, NULL, 0));
  mib[parts - 1] = 9999;
  printf(" %d\n", mallctlbymib(mib, parts, buffer, &length, NULL, 0));
}

static void try_action(const char* name) {
  size_t word = 0;
  size_t length = sizeof word;
  printf("%s: %d", name, mallctl(name, NULL, NULL, NULL, 0));
  printf(", read %d", mallctl(name, &word, &length, NULL, 0));
  printf(", write %d\n", mallctl(name, NULL, NULL, &word, sizeof word));
}

static unsigned create(const char* name) {
  unsigned id = 12345;
  size_t length = 2;
  printf("%s: short %d", name, mallctl(name, &id, &length, NULL, 0));
  printf(" %zu %u", length, id);
  length = sizeof id;
  printf(", short write %d", mallctl(name, &id, &length, &id, 1));
  printf(", %d\n", mallctl(name, &id, &length, NULL, 0));
  return id;
}

static void try_ids(void) {
  unsigned arena = create("arenas.create");
  unsigned cache = create("tcache.create");
  const int flags = MALLOCX_ARENA(arena) | MALLOCX_TCACHE(cache);
  void* block = mallocx(100, flags);
  REQUIRE(arena > 0 && block != NULL);
  sdallocx(block, 100, flags);
  printf("flush %d", mallctl("tcache.flush", NULL, NULL, &cache, sizeof cache));
  printf(", no id %d", mallctl("tcache.destroy", NULL, NULL, NULL, 0));
  printf(", short id %d", mallctl("tcache.destroy", NULL, NULL, &cache, 1));
  printf(", destroy %d\n", mallctl("tcache.destroy", NULL, NULL, &cache, sizeof cache));

  char name[64];
  snprintf(name, sizeof name, "arena.%u.dirty_decay_ms", arena);
  for (int64_t time = 0; time >= -2; --time) {
    int64_t seen = 7;
    size_t length = sizeof seen;
    printf("decay time %d", mallctl(name, NULL, NULL, &time, sizeof time));
    REQUIRE(mallctl(name, &seen, &length, NULL, 0) == 0);
    printf(" %d\n", (int)seen);
  }
  unsigned absent = 4000;
  printf("thread.arena %d\n", mallctl("thread.arena", NULL, NULL, &absent, sizeof absent));
  snprintf(name, sizeof name, "arena.%u.destroy", arena);
  printf("destroy %d", mallctl(name, NULL, NULL, NULL, 0));
  printf(", again %d\n", mallctl(name, NULL, NULL, NULL, 0));
  printf("reused %d\n", create("arenas.create") == arena);
}

int main(void) {
  for (size_t i = 0; i < sizeof kValues / sizeof *kValues; ++i) try_value(kValues[i]);
  for (size_t i = 0; i < sizeof kActions / sizeof *kActions; ++i) try_action(kActions[i]);
  for (size_t i = 0; i < sizeof kWrongNames / sizeof *kWrongNames; ++i) {
    size_t mib[8];
    size_t parts = 8;
    printf("'%s': %d", kWrongNames[i], mallctl(kWrongNames[i], NULL, NULL, NULL, 0));
    printf(" %d\n", mallctlnametomib(kWrongNames[i], mib, &parts));
  }
  size_t start[3];
  size_t parts = 3;
  printf("the start of a name: %d", mallctlnametomib("arenas.bin.7.size", start, &parts));
  printf(" %zu %zu\n", parts, start[2]);
  try_ids();
  return 0;
}
