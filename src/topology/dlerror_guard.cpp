// Rare code: see preload/rare_code.ld.
#include "topology/dlerror_guard.hpp"

#include <dlfcn.h>

#include <utility>

#include "topology/loaded_object.hpp"

namespace poolalloc::topology {

// Since 2.34, and in RHEL 8, glibc keeps the state behind this pointer. Linking to it would tie the
// library to one build of glibc, and dlsym would destroy the state.
DlerrorGuard::DlerrorGuard()
    : state_(LoadedObject::named("/libc.so.6").thread_local_pointer("__libc_dlerror_result")) {
  if (state_ != nullptr) saved_ = std::exchange(*state_, nullptr);
}

DlerrorGuard::~DlerrorGuard() {
  // One call takes our message, if there is one, and the next frees it.
  if (dlerror() != nullptr) dlerror();
  if (state_ != nullptr) *state_ = saved_;
}

}  // namespace poolalloc::topology
