// SELinux lets a process with several threads change only to a context that its own bounds.
//
// Rare code: see preload/rare_code.ld.
#include <dlfcn.h>

#include <cerrno>

#include "export.hpp"
#include "thread/program_calls.hpp"

namespace {

// Looked up late, as the library may have come with a plugin, where RTLD_NEXT does not reach. The
// linker may also have dropped it, on finding all that the program needs of it here.
int change_context(const char* name, const char* context) {
  void* function = dlsym(RTLD_NEXT, name);
  if (function == nullptr) {
    if (void* library = dlopen("libselinux.so.1", RTLD_LAZY)) function = dlsym(library, name);
  }
  if (function == nullptr) {
    errno = ENOSYS;
    return -1;
  }
  const poolalloc::thread::Pause pause;
  return reinterpret_cast<int (*)(const char*)>(function)(context);
}

}  // namespace

extern "C" {

POOLALLOC_EXPORT int setcon(const char* context) { return change_context("setcon", context); }

POOLALLOC_EXPORT int setcon_raw(const char* context) {
  return change_context("setcon_raw", context);
}

}  // extern "C"
