/* A malloc that hands out one block twice, to show that the stress program notices. */
#include <stdatomic.h>
#include <stddef.h>

void* __libc_malloc(size_t size);
void* __libc_realloc(void* block, size_t size);
void __libc_free(void* block);

static _Atomic unsigned calls;
/* The latest block of 48 bytes, while it is alive. */
static _Atomic(void*) previous;
static _Atomic(void*) shared;

static void forget(void* block) { atomic_compare_exchange_strong(&previous, &block, NULL); }

void* malloc(size_t size) {
  if (size != 48) return __libc_malloc(size);
  if (++calls > 8 && previous != NULL && shared == NULL) return shared = previous;
  return previous = __libc_malloc(size);
}

void* realloc(void* block, size_t size) {
  forget(block);
  return __libc_realloc(block, size);
}

/* The shared block is never freed, so that glibc's own checks cannot catch the fault first. */
void free(void* block) {
  forget(block);
  if (block != shared) __libc_free(block);
}
