// Runs a seeded sequence of calls of the seven allocation functions, checks each against jemalloc's
// manual, and prints what must not depend on the allocator's size classes.
// Usage: blocks SEED STEPS
#include <poolalloc/jemalloc.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "api/require.h"

enum { kSlots = 64 };

struct Slot {
  unsigned char* bytes;
  size_t size;    // as asked for
  size_t usable;  // every one of which holds `fill`
  unsigned char fill;
};

static uint64_t state;

static uint64_t below(uint64_t limit) {
  state = state * 6364136223846793005U + 1442695040888963407U;
  return (state >> 24) % limit;
}

// Every order of magnitude up to 8 MiB, the big ones seldom, and often next to a power of two.
static size_t any_size(void) {
  const size_t scale = (size_t)2 << below(below(8) == 0 ? 23 : 14);
  return below(4) == 0 ? scale - 1 + below(3) : 1 + below(scale);
}

static int any_flags(void) {
  int flags = below(3) == 0 ? MALLOCX_LG_ALIGN(below(below(8) == 0 ? 23 : 13)) : 0;
  if (below(3) == 0) flags |= MALLOCX_ZERO;
  if (below(4) == 0) flags |= MALLOCX_TCACHE_NONE;
  if (below(4) == 0) flags |= MALLOCX_ARENA(0);
  return flags;
}

static int holds(const unsigned char* bytes, size_t from, size_t to, unsigned char value) {
  return from >= to ||
         (bytes[from] == value && memcmp(bytes + from, bytes + from + 1, to - from - 1) == 0);
}

static int is_aligned(const void* block, int flags) {
  return (uintptr_t)block % ((size_t)1 << (flags & 63)) == 0;
}

// The block has just been made or resized: what it had is kept, and what it gained is zero if
// asked.
static void check_and_fill(struct Slot* slot, int flags) {
  const size_t usable = sallocx(slot->bytes, 0);
  REQUIRE(usable >= slot->size && usable == malloc_usable_size(slot->bytes));
  const size_t kept = slot->size < slot->usable ? slot->size : slot->usable;
  REQUIRE(holds(slot->bytes, 0, kept, slot->fill));
  if (flags & MALLOCX_ZERO) REQUIRE(holds(slot->bytes, slot->usable, usable, 0));
  slot->usable = usable;
  slot->fill = 1 + below(255);
  memset(slot->bytes, slot->fill, usable);
}

static void make(struct Slot* slot, size_t size, int flags) {
  const int by_malloc = below(2) == 0 && flags == 0;
  if (slot->bytes != NULL) {
    slot->bytes = rallocx(slot->bytes, size, flags);
  } else {
    slot->bytes = by_malloc ? malloc(size) : mallocx(size, flags);
  }
  REQUIRE(slot->bytes != NULL && is_aligned(slot->bytes, flags));
  slot->size = size;
  const int first = slot->usable != 0 || (flags & MALLOCX_ZERO) ? slot->bytes[0] : -1;
  printf("%zu %#x: starts with %d\n", size, flags, first);
  check_and_fill(slot, flags);
  REQUIRE(slot->usable == nallocx(size, flags));
}

// Whether it succeeds is the allocator's business. Then back to a size that all agree on.
static void resize_in_place(struct Slot* slot, int flags) {
  const size_t size = 1 + slot->size / 2 + below(slot->size);
  // jemalloc 5.3.0 can return a stale size if a block must grow and has no room for the extra.
  const size_t extra = size <= slot->size ? below(2 * size) : 0;
  const size_t usable = xallocx(slot->bytes, size, extra, flags);
  REQUIRE(usable == sallocx(slot->bytes, 0));
  REQUIRE(usable == slot->usable || (usable >= size && usable <= nallocx(size + extra, 0)));
  slot->size = usable;
  check_and_fill(slot, flags);
  make(slot, size, 0);
}

static void ask_the_impossible(struct Slot* slot) {
  const size_t huge = SIZE_MAX - below(2) * below(1 << 20);
  const int flags = any_flags();
  printf("impossible: %p %p", mallocx(huge, flags), rallocx(slot->bytes, huge, flags));
  printf(" %zu %zu", nallocx(huge, flags), nallocx(1, MALLOCX_LG_ALIGN(63)));
  printf(" %p %p", mallocx(1, MALLOCX_LG_ALIGN(63)), rallocx(slot->bytes, 1, MALLOCX_LG_ALIGN(63)));
  printf(" %d\n", xallocx(slot->bytes, huge, 0, 0) == slot->usable);
  check_and_fill(slot, 0);
}

static void release(struct Slot* slot) {
  REQUIRE(holds(slot->bytes, 0, slot->usable, slot->fill));
  const uint64_t way = below(3);
  if (way == 0) free(slot->bytes);
  if (way == 1) dallocx(slot->bytes, 0);
  if (way == 2) sdallocx(slot->bytes, slot->usable, 0);
  *slot = (struct Slot){0};
}

int main(int count, char** words) {
  static struct Slot slots[kSlots];
  REQUIRE(count == 3);
  state = strtoull(words[1], NULL, 10);
  for (long steps = strtol(words[2], NULL, 10); steps > 0; --steps) {
    struct Slot* slot = &slots[below(kSlots)];
    const uint64_t action = slot->bytes == NULL ? 0 : below(16);
    const int flags = any_flags();
    if (action < 4) {
      make(slot, any_size(), flags);
    } else if (action < 7) {
      make(slot, slot->size + below(slot->size / 4 + 1), flags);
    } else if (action < 10) {
      resize_in_place(slot, flags & MALLOCX_ZERO);
    } else if (action < 11) {
      ask_the_impossible(slot);
    } else {
      release(slot);
    }
  }
  // A sized free may also pass the size that was asked for.
  for (size_t size = 1; size < 1 << 20; size += 1 + size / 8) sdallocx(mallocx(size, 0), size, 0);
  return 0;
}
