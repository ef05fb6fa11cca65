// Touches as many MiB as its argument says.
#include <stdlib.h>

#ifdef OWN_MALLOC
void* __libc_malloc(size_t size);
void* malloc(size_t size) { return __libc_malloc(size); }
#endif

int main(int argc, char** argv) {
  // Without -fpie, taking the address gives the program a stub that is named malloc.
  void* (*volatile allocate)(size_t) = malloc;
  const size_t size = argc > 1 ? strtoul(argv[1], NULL, 10) << 20 : 1;
  volatile char* bytes = allocate(size);
  for (size_t offset = 0; offset < size; offset += 4096) bytes[offset] = 1;
  return 0;
}
