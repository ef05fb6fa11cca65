// What malloc and its relatives do. Each function starts the library if need be. A failure returns
// null and sets errno to ENOMEM; nothing else changes errno.
#pragma once

#include <cstddef>

#include "cache/fast_path.hpp"

namespace poolalloc::api {

[[gnu::visibility("hidden")]] void* allocate_slow(size_t size) noexcept;
[[gnu::visibility("hidden")]] void deallocate_slow(void* block) noexcept;
[[gnu::visibility("hidden")]] void deallocate_sized_slow(void* block, size_t size) noexcept;

// The fast path alone: null on a miss.
[[gnu::always_inline]] inline void* try_allocate(size_t size) {
  void* block = nullptr;
  if (!cache::try_allocate(size, block)) [[unlikely]]
    return nullptr;
  if (block == nullptr) __builtin_unreachable();
  return block;
}

[[gnu::always_inline]] inline void* allocate(size_t size) {
  void* block = nullptr;
  if (cache::try_allocate(size, block)) [[likely]]
    return block;
  return allocate_slow(size);
}

[[gnu::always_inline]] inline void deallocate(void* block) {
  if (!cache::try_deallocate(block)) [[unlikely]]
    deallocate_slow(block);
}

// Only checking mode looks at the size.
[[gnu::always_inline]] inline void deallocate_sized(void* block, size_t size) {
  if (!cache::try_deallocate(block)) [[unlikely]]
    deallocate_sized_slow(block, size);
}

void* allocate_zeroed(size_t size) noexcept;

// `alignment` is a power of two.
void* allocate_aligned(size_t size, size_t alignment) noexcept;

// As glibc's realloc: a size of 0 frees the block and returns null; a failure keeps it.
void* reallocate(void* block, size_t size) noexcept;

// 0 for null.
size_t usable_size(const void* block) noexcept;

}  // namespace poolalloc::api
