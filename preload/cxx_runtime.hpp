// What operator new needs from the C++ runtime. libpoolalloc.a simply links it
// (cxx_runtime_linked.cpp); libpoolalloc.so looks for the program's own (cxx_runtime_found.cpp).
#pragma once

#include <cstddef>
#include <new>

namespace poolalloc::preload {

// `caller` is an address in the code that called operator new. It tells which runtime is meant in
// a process that has several.
std::new_handler current_new_handler(const void* caller);
[[noreturn]] void throw_bad_alloc(const void* caller);

// Returns what `allocate` returns, or null if it throws.
using ThrowingAllocator = void* (*)(size_t size, size_t alignment, const void* caller);
void* null_if_throws(ThrowingAllocator allocate, size_t size, size_t alignment, const void* caller);

}  // namespace poolalloc::preload
