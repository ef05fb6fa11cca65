/* A C program that opens C++ plugins under RTLD_LOCAL and runs the checks of out_of_memory.cpp.
 * With one plugin, the first allocation to fail does so on an exhausted heap. */
#define _GNU_SOURCE
#include <dlfcn.h>

#include "require.h"

static void run(const char* plugin, const char* name) {
  void* handle = dlopen(plugin, RTLD_NOW | RTLD_LOCAL);
  REQUIRE(handle != NULL);
  void (*check)(void) = (void (*)(void))dlsym(handle, name);
  REQUIRE(check != NULL);
  check();
  REQUIRE(dlerror() == NULL);
}

int main(int count, char** arguments) {
  REQUIRE(count >= 2);
  REQUIRE(dlsym(RTLD_DEFAULT, "__cxa_throw") == NULL && dlerror() != NULL);
  if (count == 2) run(arguments[1], "check_exhausted_heap");
  for (int index = 1; index < count; ++index) run(arguments[index], "check_impossible_sizes");
  return 0;
}
