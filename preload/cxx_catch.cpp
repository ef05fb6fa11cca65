// The library's only catch clause, in a file of its own because it needs -fexceptions.
// Rare code: see preload/rare_code.ld.
#include "cxx_runtime.hpp"

namespace poolalloc::preload {

void* null_if_throws(ThrowingAllocator allocate, size_t size, size_t alignment,
                     const void* caller) {
  try {
    return allocate(size, alignment, caller);
  } catch (...) {
    // Must stay empty: see __wrap___cxa_begin_catch in cxx_runtime_found.cpp.
    return nullptr;
  }
}

}  // namespace poolalloc::preload
