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

  // False in a static link, and on musl.
  [[nodiscard]] bool found() const { return open && close && symbol && info && locate; }

  // Before glibc 2.34 they have a library of their own.
  static LoadedObject find_home() {
    const LoadedObject libc = LoadedObject::named("/libc.so.6");
    return libc.function<Open>("dlmopen") != nullptr ? libc : LoadedObject::named("/libdl.so.2");
  }

  LoadedObject home = find_home();
  Open* open = home.function<Open>("dlmopen");
  decltype(&dlclose) close = home.function<decltype(dlclose)>("dlclose");
  decltype(&dlsym) symbol = home.function<decltype(dlsym)>("dlsym");
  decltype(&dlinfo) info = home.function<decltype(dlinfo)>("dlinfo");
  decltype(&dladdr) locate = home.function<decltype(dladdr)>("dladdr");
};

}  // namespace poolalloc::topology
