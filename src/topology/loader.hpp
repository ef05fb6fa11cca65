// libc's own functions for loading libraries. A tool that wraps them may hold a lock of its own as
// it starts the thread for which we load hwloc, as heaptrack does, and has no use for our calls.
#pragma once

#include <dlfcn.h>

#include "topology/loaded_object.hpp"

namespace poolalloc::topology {

struct Loader {
  // dlmopen, whose first argument names a namespace.
  using Open = void*(long space, const char* path, int flags);
  static constexpr long kNewSpace = -1;  // LM_ID_NEWLM
  static constexpr int kAskSpace = 1;    // RTLD_DI_LMID

  // False in a static link, on musl, and before glibc 2.34.
  [[nodiscard]] bool found() const { return open && close && symbol && info && locate; }

  // Before glibc 2.34 they are in libdl, and must stay unused: hwloc would bring a second
  // libpthread, which takes over the loader's hooks. Later libraries' thread-local data then goes
  // uninitialised.
  LoadedObject home = LoadedObject::named("/libc.so.6");
  Open* open = home.function<Open>("dlmopen");
  decltype(&dlclose) close = home.function<decltype(dlclose)>("dlclose");
  decltype(&dlsym) symbol = home.function<decltype(dlsym)>("dlsym");
  decltype(&dlinfo) info = home.function<decltype(dlinfo)>("dlinfo");
  decltype(&dladdr) locate = home.function<decltype(dladdr)>("dladdr");
};

}  // namespace poolalloc::topology
