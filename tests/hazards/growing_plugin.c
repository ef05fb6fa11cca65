/* A library with thread-local data that makes the heap grow while the loader relocates it. */
#include <stdlib.h>

static _Thread_local int calls;
static void* volatile last_block;

static int count(void) { return ++calls; }

__attribute__((used)) static int (*choose(void))(void) {
  for (int i = 0; i < 12000; ++i) {
    last_block = malloc(1000);
    if (last_block != NULL) *(char*)last_block = 1;
  }
  return count;
}

static int chosen(void) __attribute__((ifunc("choose")));

int count_calls_on_this_thread(void) { return chosen(); }
