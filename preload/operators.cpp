// The 20 replaceable forms of operator new and operator delete.
//
// The standard defines most forms by a call to another, so that a program need replace only a few:
//
//   nothrow new[] -> new[] -> new            sized or nothrow delete[] -> delete[] -> delete
//   nothrow new ------------> new            sized or nothrow delete ---------------> delete
//
// and likewise with an alignment. If the program has replaced none of the forms that others call,
// each goes straight to the allocator.
#include <atomic>
#include <bit>
#include <new>

#include "api/allocate.hpp"
#include "chosen.hpp"
#include "cxx_runtime.hpp"
#include "export.hpp"

// Whoever takes this file from libpoolalloc.a gets malloc too, and not two heaps.
asm(".globl poolalloc_own_malloc");

// Weak, so that a program that links libpoolalloc.a may still define its own.
#define POOLALLOC_OPERATOR POOLALLOC_EXPORT [[gnu::weak]]

using std::align_val_t;
using std::nothrow_t;
namespace api = poolalloc::api;

namespace poolalloc::preload {
namespace {

// Relaxed: it publishes nothing, and false, its value until start-up, is always safe to act on.
constinit std::atomic<bool> none_replaced{false};

[[gnu::always_inline]] inline bool must_forward() {
  return __builtin_expect(static_cast<long>(none_replaced.load(std::memory_order_relaxed)), 1) == 0;
}

// Runs the new-handler until an allocation succeeds. `alignment` is 0 for the forms without one.
[[gnu::cold, gnu::noinline]] void* retry_or_throw(size_t size, size_t alignment,
                                                  const void* caller) {
  while (const std::new_handler handler = current_new_handler(caller)) {
    handler();
    void* block = alignment == 0 ? api::allocate(size) : api::allocate_aligned(size, alignment);
    if (block != nullptr) return block;
  }
  throw_bad_alloc(caller);
}

// The operators jump to the functions below, which therefore return to the program.

[[gnu::noinline]] void* new_after_miss(size_t size) {
  void* block = api::allocate_slow(size);
  return block != nullptr ? block : retry_or_throw(size, 0, __builtin_return_address(0));
}

[[gnu::noinline]] void* new_aligned(size_t size, align_val_t requested) {
  const auto alignment = static_cast<size_t>(requested);
  if (!std::has_single_bit(alignment)) throw_bad_alloc(__builtin_return_address(0));
  void* block = api::allocate_aligned(size, alignment);
  return block != nullptr ? block : retry_or_throw(size, alignment, __builtin_return_address(0));
}

// Without a handler there is nothing to throw or catch, and so no need for a C++ runtime.
[[gnu::cold]] void* retry_or_null(size_t size, size_t alignment, const void* caller) {
  if (current_new_handler(caller) == nullptr) return nullptr;
  return null_if_throws(retry_or_throw, size, alignment, caller);
}

[[gnu::noinline]] void* nothrow_new_after_miss(size_t size) {
  void* block = api::allocate_slow(size);
  return block != nullptr ? block : retry_or_null(size, 0, __builtin_return_address(0));
}

[[gnu::noinline]] void* nothrow_new_aligned(size_t size, align_val_t requested) {
  const auto alignment = static_cast<size_t>(requested);
  if (!std::has_single_bit(alignment)) return nullptr;
  void* block = api::allocate_aligned(size, alignment);
  return block != nullptr ? block : retry_or_null(size, alignment, __builtin_return_address(0));
}

template <void* (*kForm)(size_t)>
void* forward_nothrow(size_t size) {
  return null_if_throws([](size_t bytes, size_t, const void*) { return kForm(bytes); }, size, 0,
                        nullptr);
}

template <void* (*kForm)(size_t, align_val_t)>
void* forward_nothrow(size_t size, align_val_t alignment) {
  return null_if_throws([](size_t bytes, size_t boundary,
                           const void*) { return kForm(bytes, align_val_t{boundary}); },
                        size, static_cast<size_t>(alignment), nullptr);
}

}  // namespace
}  // namespace poolalloc::preload

using namespace poolalloc::preload;

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void* operator new(size_t size) {
  void* block = api::try_allocate(size);
  return block != nullptr ? block : new_after_miss(size);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void* operator new[](size_t size) {
  if (must_forward()) return operator new(size);
  void* block = api::try_allocate(size);
  return block != nullptr ? block : new_after_miss(size);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void* operator new(size_t size, const nothrow_t&) noexcept {
  if (must_forward()) return forward_nothrow < operator new>(size);
  void* block = api::try_allocate(size);
  return block != nullptr ? block : nothrow_new_after_miss(size);
}

POOLALLOC_OPERATOR void* operator new[](size_t size, const nothrow_t&) noexcept {
  if (must_forward()) return forward_nothrow < operator new[]>(size);
  void* block = api::try_allocate(size);
  return block != nullptr ? block : nothrow_new_after_miss(size);
}

POOLALLOC_OPERATOR void* operator new(size_t size, align_val_t alignment) {
  return new_aligned(size, alignment);
}

POOLALLOC_OPERATOR void* operator new[](size_t size, align_val_t alignment) {
  if (must_forward()) return operator new(size, alignment);
  return new_aligned(size, alignment);
}

POOLALLOC_OPERATOR void* operator new(size_t size, align_val_t alignment,
                                      const nothrow_t&) noexcept {
  if (must_forward()) return forward_nothrow < operator new>(size, alignment);
  return nothrow_new_aligned(size, alignment);
}

POOLALLOC_OPERATOR void* operator new[](size_t size, align_val_t alignment,
                                        const nothrow_t&) noexcept {
  if (must_forward()) return forward_nothrow < operator new[]>(size, alignment);
  return nothrow_new_aligned(size, alignment);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void operator delete(void* block) noexcept {
  api::deallocate(block);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void operator delete[](void* block) noexcept {
  if (must_forward()) return operator delete(block);
  api::deallocate(block);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void operator delete(void* block, size_t size) noexcept {
  if (must_forward()) return operator delete(block);
  api::deallocate_sized(block, size);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void operator delete[](void* block, size_t size) noexcept {
  if (must_forward()) return operator delete[](block);
  api::deallocate_sized(block, size);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void operator delete(void* block, align_val_t) noexcept {
  api::deallocate(block);
}

POOLALLOC_OPERATOR void operator delete[](void* block, align_val_t alignment) noexcept {
  if (must_forward()) return operator delete(block, alignment);
  api::deallocate(block);
}

POOLALLOC_OPERATOR POOLALLOC_FAST_PATH void operator delete(void* block, size_t size,
                                                            align_val_t alignment) noexcept {
  if (must_forward()) return operator delete(block, alignment);
  api::deallocate_sized(block, size);
}

POOLALLOC_OPERATOR void operator delete[](void* block, size_t size,
                                          align_val_t alignment) noexcept {
  if (must_forward()) return operator delete[](block, alignment);
  api::deallocate_sized(block, size);
}

// These four run only when a constructor throws.

POOLALLOC_OPERATOR void operator delete(void* block, const nothrow_t&) noexcept {
  operator delete(block);
}

POOLALLOC_OPERATOR void operator delete[](void* block, const nothrow_t&) noexcept {
  operator delete[](block);
}

POOLALLOC_OPERATOR void operator delete(void* block, align_val_t alignment,
                                        const nothrow_t&) noexcept {
  operator delete(block, alignment);
}

POOLALLOC_OPERATOR void operator delete[](void* block, align_val_t alignment,
                                          const nothrow_t&) noexcept {
  operator delete[](block, alignment);
}

// Names for this file's own definitions, whichever ones the linker has chosen for the program.
[[gnu::alias("_Znwm")]] static void* own_new(size_t);
[[gnu::alias("_Znam")]] static void* own_new_array(size_t);
[[gnu::alias("_ZnwmSt11align_val_t")]] static void* own_aligned_new(size_t, align_val_t);
[[gnu::alias("_ZnamSt11align_val_t")]] static void* own_aligned_new_array(size_t, align_val_t);
[[gnu::alias("_ZdlPv")]] static void own_delete(void*) noexcept;
[[gnu::alias("_ZdaPv")]] static void own_delete_array(void*) noexcept;
[[gnu::alias("_ZdlPvSt11align_val_t")]] static void own_aligned_delete(void*, align_val_t) noexcept;
[[gnu::alias("_ZdaPvSt11align_val_t")]] static void own_aligned_delete_array(void*,
                                                                             align_val_t) noexcept;

namespace {

[[gnu::constructor]] void look_for_replacements() {
  none_replaced.store(is_chosen(own_new, operator new) &&
                          is_chosen(own_new_array, operator new[]) &&
                          is_chosen(own_aligned_new, operator new) &&
                          is_chosen(own_aligned_new_array, operator new[]) &&
                          is_chosen(own_delete, operator delete) &&
                          is_chosen(own_delete_array, operator delete[]) &&
                          is_chosen(own_aligned_delete, operator delete) &&
                          is_chosen(own_aligned_delete_array, operator delete[]),
                      std::memory_order_relaxed);
}

}  // namespace
