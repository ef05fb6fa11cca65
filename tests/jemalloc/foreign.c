// Mixes jemalloc's functions with malloc and free, as a library does that finds them by weak
// references. With OWN_MALLOC the program has an allocator of its own; without, only stubs.
#include <poolalloc/jemalloc.h>
#include <stdint.h>
#include <string.h>

#include "api/require.h"

#pragma weak mallocx
#pragma weak rallocx
#pragma weak xallocx
#pragma weak sallocx
#pragma weak nallocx
#pragma weak dallocx
#pragma weak sdallocx

static long live;

#ifdef OWN_MALLOC
// Each block lies inside one of poolalloc's, so its address alone does not give it away.
void* __libc_memalign(size_t alignment, size_t size);
void __libc_free(void* block);

enum { kHeader = 256 };

void* malloc(size_t size) {
  char* block = __libc_memalign(kHeader, kHeader + size);
  if (block == NULL) return NULL;
  memset(block, 0xdd, kHeader + size);
  memcpy(block, &size, sizeof size);
  ++live;
  return block + kHeader;
}

void free(void* block) {
  if (block == NULL) return;
  --live;
  __libc_free((char*)block - kHeader);
}

size_t malloc_usable_size(void* block) { return *(size_t*)((char*)block - kHeader); }

void* calloc(size_t count, size_t size) { return memset(malloc(count * size), 0, count * size); }

void* realloc(void* block, size_t size) {
  const size_t old_size = block != NULL ? malloc_usable_size(block) : 0;
  void* moved = memcpy(malloc(size), block, old_size < size ? old_size : size);
  free(block);
  return moved;
}

int posix_memalign(void** result, size_t alignment, size_t size) {
  REQUIRE(alignment <= kHeader);
  *result = malloc(size);
  return 0;
}
#endif

int main(void) {
  void* (*volatile allocate)(size_t) = malloc;
  void (*volatile release)(void*) = free;
  REQUIRE(sdallocx != NULL);
  const long before = live;
  for (size_t size = 1; size < 100000; size += 1 + size / 4) {
    sdallocx(allocate(size), size, 0);
    dallocx(allocate(size), 0);
    release(mallocx(size, 0));

    char* block = mallocx(size, MALLOCX_ZERO | MALLOCX_ALIGN(128));
    const size_t usable = sallocx(block, 0);
    REQUIRE((uintptr_t)block % 128 == 0 && block[usable - 1] == 0);
    REQUIRE(usable == malloc_usable_size(block) && usable == nallocx(size, MALLOCX_ALIGN(128)));
    REQUIRE(xallocx(block, 4 * usable, 0, 0) == usable);
    memset(block, 1, usable);
    block = rallocx(block, 2 * usable, MALLOCX_ZERO);
    REQUIRE(block[usable - 1] == 1 && block[usable] == 0 && block[2 * usable - 1] == 0);
    block = rallocx(block, size, 0);
    REQUIRE(block[size - 1] == 1);
    release(block);
  }
  REQUIRE(live == before);
  return 0;
}
