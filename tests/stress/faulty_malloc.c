/* A malloc that hands out one block twice, to show that the stress program notices. */
#include <stddef.h>

void* __libc_malloc(size_t size);
void __libc_free(void* block);

static _Thread_local unsigned calls;
static _Thread_local void* previous;
static _Atomic(void*) shared;

void* malloc(size_t size) {
  if (size != 48) return __libc_malloc(size);
  if (++calls > 8 && previous != NULL && shared == NULL) return shared = previous;
  return previous = __libc_malloc(size);
}

/* The shared block is never freed, so that glibc's own checks cannot catch the fault first. */
void free(void* block) {
  if (block == previous) previous = NULL;
  if (block != shared) __libc_free(block);
}
