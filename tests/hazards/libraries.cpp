#include "hazards/libraries.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>

#include <cstdio>

#include "hazards/activity.hpp"
#include "hazards/harness.hpp"

namespace poolalloc::hazards {

int copy_of(const char* path) {
  const int original = open(path, O_RDONLY);
  const int copy = memfd_create("plugin", 0);
  CHECK(original >= 0 && copy >= 0 && sendfile(copy, original, nullptr, 64 * kMiB) > 0);
  close(original);
  return copy;
}

void* open_library(int copy) {
  char path[32];
  snprintf(path, sizeof path, "/proc/self/fd/%d", copy);
  void* library = dlopen(path, RTLD_NOW);
  CHECK(library != nullptr);
  return library;
}

// The loader's table of thread-local data has about 64 spare entries. It counts a library when it
// maps it, but extends the table only after relocation.
void grow_the_heap_inside_dlopen() {
  require_glibc("musl has no IFUNC resolvers");
  join(start_thread([] {}));  // loading hwloc would extend it too
  for (int loaded = 0; loaded < 68; ++loaded) {
    if (loaded >= 60) {
      in_child([] {
        join(start_thread([] {}));
        open_library(copy_of(GROWING_PLUGIN));
      });
    }
    open_library(copy_of(PLUGIN));
  }
}

}  // namespace poolalloc::hazards
