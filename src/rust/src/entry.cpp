// The functions behind GlobalAlloc. Rust never asks for 0 bytes, and its alignments are powers of
// two.
#include <dlfcn.h>
#include <sys/auxv.h>

#include <algorithm>
#include <cstddef>
#include <cstring>

#include "api/allocate.hpp"

namespace api = poolalloc::api;

namespace {

bool is_natural(size_t alignment) { return alignment <= alignof(max_align_t); }

// api::reallocate may move a block to an address with the natural alignment only.
[[gnu::noinline]] void* reallocate_aligned(void* block, size_t old_size, size_t alignment,
                                           size_t size) {
  if (size >= old_size && size <= api::usable_size(block)) return block;
  void* moved = api::allocate_aligned(size, alignment);
  if (moved == nullptr) return nullptr;
  std::memcpy(moved, block, std::min(old_size, size));
  api::deallocate_sized(block, old_size);
  return moved;
}

#ifndef POOLALLOC_RUST_STATIC
// In a cdylib, the reclaimer's thread and the kernel's pointers to our sections outlive a dlclose.
// A dependency cannot pass `-z nodelete` to the linker, so ask the loader for the same.
[[gnu::constructor]] void stay_loaded() {
  Dl_info library;
  Dl_info program;
  if (dladdr(reinterpret_cast<void*>(stay_loaded), &library) != 0 &&
      dladdr(reinterpret_cast<void*>(getauxval(AT_PHDR)), &program) != 0 &&
      library.dli_fbase != program.dli_fbase) {
    dlopen(library.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
  }
}
#endif

}  // namespace

extern "C" {

[[gnu::hot, gnu::aligned(64)]] void* poolalloc_rust_alloc(size_t size, size_t alignment) {
  if (is_natural(alignment)) [[likely]]
    return api::allocate(size);
  return api::allocate_aligned(size, alignment);
}

[[gnu::hot, gnu::aligned(64)]] void* poolalloc_rust_alloc_zeroed(size_t size, size_t alignment) {
  if (is_natural(alignment)) [[likely]]
    return api::allocate_zeroed(size);
  return api::allocate_general(size, alignment, true);
}

[[gnu::hot, gnu::aligned(64)]] void poolalloc_rust_dealloc(void* block, size_t size) {
  api::deallocate_sized(block, size);
}

[[gnu::hot, gnu::aligned(64)]] void* poolalloc_rust_realloc(void* block, size_t old_size,
                                                            size_t alignment, size_t size) {
  if (is_natural(alignment)) [[likely]]
    return api::reallocate(block, size);
  return reallocate_aligned(block, old_size, alignment, size);
}

}  // extern "C"
