// The dynamic loader allocates with its own locks held, and can unload code.
#include <dlfcn.h>
#include <fcntl.h>
#include <gnu/libc-version.h>
#include <link.h>
#include <sys/mount.h>
#include <sys/sendfile.h>
#include <sys/stat.h>

#include <cstdio>
#include <cstring>
#include <string>

#include "hazards/activity.hpp"
#include "hazards/confinement.hpp"
#include "hazards/harness.hpp"
#include "hazards/libraries.hpp"

namespace poolalloc::hazards {
namespace {

template <typename Function>
Function* find(void* library, const char* name) {
  void* symbol = dlsym(library, name);
  CHECK(symbol != nullptr);
  return reinterpret_cast<Function*>(symbol);
}

// More libraries than a thread's table of thread-local data has spare entries, so that glibc must
// reallocate the table, and free the data of closed libraries, inside __tls_get_addr.
HAZARD(libraries_with_thread_local_data_come_and_go) {
  require_glibc("musl never unloads a library");
  constexpr int kCopies = 24;
  static int copies[kCopies];
  for (int& copy : copies) copy = copy_of(PLUGIN);
  const Background allocating(2, [] { churn_small(); });
  const auto load_and_unload = [] {
    for (int round = 0; round < 5; ++round) {
      void* libraries[kCopies];
      for (int i = 0; i < kCopies; ++i) {
        libraries[i] = open_library(copies[i]);
        CHECK(find<int()>(libraries[i], "count_calls_on_this_thread")() == 1);
        churn_small();
      }
      for (void* library : libraries) CHECK(dlclose(library) == 0);
    }
  };
  join(start_thread(load_and_unload));
  load_and_unload();
}

// The thread that used the library outlives the handle, as do the fork handlers and the reclaimer.
void open_use_and_close(const char* path) {
  require_glibc("musl's dlopen refuses initial-exec thread-local data");
  static const char* name;
  name = path;
  for (int round = 0; round < 2; ++round) {
    join(start_thread([] {
      void* library = dlopen(name, RTLD_NOW | RTLD_LOCAL);
      CHECK(library != nullptr);
      auto* allocate = find<void*(size_t)>(library, "poolalloc_malloc");
      auto* release = find<void(void*)>(library, "poolalloc_free");
      std::vector<void*> blocks(2000);
      for (size_t i = 0; i < blocks.size(); ++i) {
        CHECK((blocks[i] = allocate(i % 2 == 0 ? 100 : 100 << 10)) != nullptr);
      }
      for (void* block : blocks) release(block);
      CHECK(dlclose(library) == 0);
    }));
    usleep(30000);  // a few epochs, in which a thread in unmapped code would crash
    in_child([] { churn(); });
  }
}

// In the control run malloc stays glibc's, and dlopen really is what loads poolalloc.
HAZARD(poolalloc_itself_is_opened_and_closed) { open_use_and_close(LIBRARY); }
HAZARD(prefixed_library_is_opened_and_closed) { open_use_and_close(PREFIXED_LIBRARY); }

// The first thread is when poolalloc loads hwloc, and these callers hold the loader's locks.
HAZARD(first_thread_starts_in_a_library_constructor) {
  void* library = dlopen(THREADED_PLUGIN, RTLD_NOW);
  CHECK(library != nullptr && *find<int>(library, "threads_run_by_constructor") == 1);
  churn_on_threads();
}

HAZARD(first_thread_starts_inside_dl_iterate_phdr) {
  const auto visit = [](dl_phdr_info* /*object*/, size_t /*size*/, void* /*data*/) {
    churn_on_threads();
    return 0;
  };
  CHECK(dl_iterate_phdr(visit, nullptr) == 0);
}

HAZARD(pending_dlerror_survives) {
#ifdef __GLIBC__
  if (dlsym(RTLD_DEFAULT, "__libc_dlerror_result") == nullptr) skip("this glibc hides the message");
#endif
  CHECK(dlopen("/no/such/library.so", RTLD_NOW) == nullptr);
  grow_until_reclaimer_runs();
  churn_on_threads();
  const char* error = dlerror();
  CHECK(error != nullptr && strstr(error, "/no/such/library.so") != nullptr);
}

HAZARD(heap_grows_inside_dlopen) { grow_the_heap_inside_dlopen(); }

std::string file_with(const void* address) {
  Dl_info object{};
  CHECK(dladdr(address, &object) != 0);
  return object.dli_fname;
}

std::string libc_path() { return file_with(gnu_get_libc_version()); }
std::string loader_path() { return file_with(dlsym(RTLD_DEFAULT, "__tls_get_addr")); }

void copy_into_jail(int original, const std::string& path) {
  for (size_t slash = 0; (slash = path.find('/', slash + 1)) != std::string::npos;) {
    mkdir(path.substr(0, slash).c_str(), 0700);
  }
  const int copy = creat(path.c_str(), 0700);
  CHECK(sendfile(copy, original, nullptr, 64 * kMiB) > 0 && close(copy) == 0);
}

// The jail has the very same libc, and beside it an hwloc that somebody else could have put there.
HAZARD(first_thread_starts_in_a_jail) {
  const std::string libc = libc_path();
  const int real = open(libc.c_str(), O_RDONLY);
  const std::string loader = loader_path();
  const int real_loader = open(loader.c_str(), O_RDONLY);
  const int trap = open(TRAP_LIBRARY, O_RDONLY);
  hide_folder("/sys");
  CHECK(chroot("/sys") == 0 && chdir("/") == 0);
  copy_into_jail(real, libc);
  const std::string folder = libc.substr(0, libc.rfind('/'));
  copy_into_jail(real_loader, folder + loader.substr(loader.rfind('/')));
  copy_into_jail(trap, folder + "/libhwloc.so.15");
  churn_on_threads();
}

HAZARD(first_thread_starts_after_libc_was_replaced) {
  hide_folder("/sys/fs");
  CHECK(mount(TRAP_LIBRARY, libc_path().c_str(), nullptr, MS_BIND, nullptr) == 0);
  churn_on_threads();
}

// It starts a thread under a lock that its replacement of dlclose takes too.
HAZARD(under_heaptrack) {
  require_glibc("it preloads the library into a program of this machine");
  require_no_service_filter();
  in_child([] {
    const char* command =
        "command -v heaptrack >/dev/null || { echo skipped: heaptrack is not installed; exit 77; };"
        "folder=$(mktemp -d); timeout 60 heaptrack -o $folder/data ls / >$folder/out 2>&1;"
        "grep -qx proc $folder/out; status=$?;"
        "rm -r $folder; exit $status";
    CHECK(execl("/bin/sh", "sh", "-c", command, nullptr) == 0);
  });
}

}  // namespace
}  // namespace poolalloc::hazards
