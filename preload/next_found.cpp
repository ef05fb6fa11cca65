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

// libc comes before us in the search order if we are only a dependency of a dependency. The hooks
// of a Rust library are still called then, by that library itself.
void* find_earlier(const char* name) {
  void* function = dlsym(RTLD_DEFAULT, name);
  Dl_info its{};
  Dl_info ours{};
  const bool foreign = function != nullptr && dladdr(function, &its) != 0 &&
                       dladdr(&searched, &ours) != 0 && its.dli_fbase != ours.dli_fbase;
  return foreign ? function : nullptr;
}

// A hook cannot ask the loader when it is called: it may be in a signal handler, or in the child of
// a fork where a vanished thread holds the loader's lock.
[[gnu::constructor(101)]] void find_all() {
  const bool libc_is_earlier = dlsym(RTLD_NEXT, "_exit") == nullptr;
  bool all_found = !libc_is_earlier;
  for (size_t i = 0; i < std::size(kHooked); ++i) {
    void* function = dlsym(RTLD_NEXT, kHooked[i]);
    if (function == nullptr && libc_is_earlier) function = find_earlier(kHooked[i]);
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
