// For libpoolalloc.a. The linker takes this file only for a program that uses operator new, and
// such a program links a C++ runtime.
#include "cxx_runtime.hpp"

namespace poolalloc::preload {

std::new_handler current_new_handler(const void* /*caller*/) { return std::get_new_handler(); }

void throw_bad_alloc(const void* /*caller*/) { throw std::bad_alloc(); }

}  // namespace poolalloc::preload
