// libc's own functions for loading libraries. A tool that wraps them may hold a lock of its own as
// it starts the thread for which we load hwloc, as heaptrack does, and has no use for our calls.
#pragma once

#include <dlfcn.h>

#include "topology/loaded_object.hpp"

namespace poolalloc::topology {

struct Loader {
  // False in a static link.
  [[nodiscard]] bool found() const { return open && close && symbol && info && locate; }

  LoadedObject libc = LoadedObject::libc();
  decltype(&dlmopen) open = libc.function<decltype(dlmopen)>("dlmopen");
  decltype(&dlclose) close = libc.function<decltype(dlclose)>("dlclose");
  decltype(&dlsym) symbol = libc.function<decltype(dlsym)>("dlsym");
  decltype(&dlinfo) info = libc.function<decltype(dlinfo)>("dlinfo");
  decltype(&dladdr) locate = libc.function<decltype(dladdr)>("dladdr");
};

}  // namespace poolalloc::topology
