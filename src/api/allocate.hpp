// What malloc and its relatives do. Each function starts the library if need be. A failure returns
// null and sets errno to ENOMEM; nothing else changes errno.
#pragma once

#include <cstddef>
#include <cstring>

#include "api/inspection.hpp"
#include "cache/fast_path.hpp"

namespace poolalloc::api {

[[gnu::visibility("hidden")]] void* allocate_slow(size_t size) noexcept;
[[gnu::visibility("hidden")]] void deallocate_slow(void* block) noexcept;
[[gnu::visibility("hidden")]] void deallocate_sized_slow(void* block, size_t size) noexcept;
[[gnu::visibility("hidden")]] void* allocate_zeroed_slow(size_t size) noexcept;
[[gnu::visibility("hidden")]] void* reallocate_slow(void* block, size_t size) noexcept;
[[gnu::visibility("hidden")]] void* move_small(void* block, size_t size, heap::Tag tag) noexcept;
[[gnu::visibility("hidden")]] size_t usable_size_slow(const void* block) noexcept;

// The fast path, and off its straight line the copy that counts bytes for the sampler.
[[gnu::always_inline]] inline bool take_private(size_t size, void*& block) {
  if (size < cache::held_fast_path().size_end) [[likely]]
    return cache::try_allocate(size, block);
  return size <= heap::kMaxSmallBytes &&
         take_counted(
             size, [&]() __attribute__((always_inline)) {
               return cache::pop_private(cache::held_fast_path().classes.look_up(size), block);
             });
}

// The fast path alone: null on a miss.
[[gnu::always_inline]] inline void* try_allocate(size_t size) {
  void* block = nullptr;
  if (!take_private(size, block)) [[unlikely]]
    return nullptr;
  if (block == nullptr) __builtin_unreachable();
  return block;
}

[[gnu::always_inline]] inline void* allocate(size_t size) {
  void* block = nullptr;
  if (take_private(size, block)) [[likely]]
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

// Blocks come in steps of 16 bytes. So four pieces of that size, which may coincide, cover a short
// one with no branch on its length, and for less than a call of memset or memcpy.
inline constexpr size_t kShortBytes = 4 * heap::kMinAlignment;
template <typename Visit>
[[gnu::always_inline]] inline void for_short_block(size_t bytes, Visit visit) {
  const size_t last = align_down(bytes - 1, heap::kMinAlignment);
  const size_t second = last / 2 & heap::kMinAlignment;
  visit(0);
  visit(second);
  visit(last - second);
  visit(last);
}

[[gnu::always_inline]] inline void* allocate_zeroed(size_t size) {
  void* block = nullptr;
  if (!take_private(size, block)) [[unlikely]]
    return allocate_zeroed_slow(size);
  if (size - 1 >= kShortBytes) return std::memset(block, 0, size);
  for_short_block(size, [&](size_t offset) {
    std::memset(static_cast<char*>(block) + offset, 0, heap::kMinAlignment);
  });
  return block;
}

// `alignment` is a power of two.
void* allocate_aligned(size_t size, size_t alignment) noexcept;

// Takes no fast path. `alignment` is a power of two, at least heap::kMinAlignment.
void* allocate_general(size_t size, size_t alignment, bool zeroed) noexcept;

// A small block stays where it is unless it is too small, or more than a third of it would be
// unused.
[[gnu::always_inline]] inline bool stays_in_class(size_t old_size, size_t size) {
  return size - 1 < old_size && 3 * size + 2 * kLineBytes > 2 * old_size;
}

[[gnu::always_inline]] inline void* reallocate_small(void* block, size_t size, heap::Tag tag) {
  if (stays_in_class(heap::class_bytes(tag), size)) return block;
  return move_small(block, size, tag);
}

// As glibc's realloc: a size of 0 frees the block and returns null; a failure keeps it.
[[gnu::always_inline]] inline void* reallocate(void* block, size_t size) {
  size_t tag = 0;
  if (cache::tag_in_window(block, tag) && tag != 0) [[likely]]
    return reallocate_small(block, size, tag);
  // Interpreters allocate everything this way.
  return block == nullptr ? allocate(size) : reallocate_slow(block, size);
}

// 0 for null.
[[gnu::always_inline]] inline size_t usable_size(const void* block) {
  size_t tag = 0;
  if (cache::tag_in_window(block, tag) && tag != 0) [[likely]]
    return heap::class_bytes(tag);
  return usable_size_slow(block);
}

}  // namespace poolalloc::api
