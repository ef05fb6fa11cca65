#include <dlfcn.h>

#include <atomic>
#include <iterator>

#include "next.hpp"
#include "topology/dlerror_guard.hpp"

namespace poolalloc::preload {
namespace {

// Relaxed: every thread would find the same.
constinit std::atomic<void*> found[std::size(kHooked)];

// A hook cannot ask the loader when it is called: it may be in a signal handler, or in the child of
// a fork where a vanished thread holds the loader's lock.
[[gnu::constructor(101)]] void find_all() {
  for (size_t i = 0; i < std::size(kHooked); ++i) {
    found[i].store(dlsym(RTLD_NEXT, kHooked[i]), std::memory_order_relaxed);
  }
  // None is found if libc comes before us. No call reaches the hooks then.
  if (found[0].load(std::memory_order_relaxed) == nullptr) dlerror();
}

}  // namespace

void* find_next(size_t index) {
  // Only one library can be initialised first, and another may have asked for that too.
  if (found[index].load(std::memory_order_relaxed) == nullptr) {
    const topology::DlerrorGuard guard;
    find_all();
  }
  return found[index].load(std::memory_order_relaxed);
}

}  // namespace poolalloc::preload
