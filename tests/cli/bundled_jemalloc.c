// Has the marks of a jemalloc that was built with a prefix.
#include <stdio.h>
#include <stdlib.h>

void* je_malloc(size_t size) { return malloc(size); }

int main(void) {
  void* volatile block = je_malloc(1);
#ifdef WITH_MESSAGE
  if (block == NULL) fputs("<jemalloc>: out of memory\n", stderr);
#endif
  free(block);
  return 0;
}
