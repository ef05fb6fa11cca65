#include <dlfcn.h>

#include <atomic>
#include <iterator>

#include "next.hpp"
#include "topology/dlerror_guard.hpp"

namespace poolalloc::preload {
namespace {

// Relaxed: every thread would find the same.
constinit std::atomic<void*> found[std::size(kHooked)];
// Release and acquire hand over the table, in which what this libc lacks stays null.
constinit std::atomic<bool> searched{false};

// A hook cannot ask the loader when it is called: it may be in a signal handler, or in the child of
// a fork where a vanished thread holds the loader's lock.
[[gnu::constructor(101)]] void find_all() {
  bool all_found = true;
  for (size_t i = 0; i < std::size(kHooked); ++i) {
    void* function = dlsym(RTLD_NEXT, kHooked[i]);
    found[i].store(function, std::memory_order_relaxed);
    all_found &= function != nullptr;
  }
  searched.store(true, std::memory_order_release);
  if (!all_found) dlerror();
}

}  // namespace

void* find_next(size_t index) {
  // Only one library can be initialised first, and another may have asked for that too.
  if (!searched.load(std::memory_order_acquire)) {
    const topology::DlerrorGuard guard;
    find_all();
  }
  return found[index].load(std::memory_order_relaxed);
}

}  // namespace poolalloc::preload
