/* Prints the path of the library whose malloc this process calls. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>

int main(void) {
  Dl_info owner;
  if (dladdr(dlsym(RTLD_DEFAULT, "malloc"), &owner) == 0) return 1;
  puts(owner.dli_fname);
  return 0;
}
