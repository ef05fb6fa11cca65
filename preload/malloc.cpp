// The allocation functions of the C library, with its results and errno.
#include <malloc.h>

#include <bit>
#include <cerrno>
#include <cstdint>
#include <cstdlib>

#include "api/allocate.hpp"
#include "base/bits.hpp"
#include "chosen.hpp"
#include "export.hpp"
#include "os/libc.hpp"
#include "os/memory.hpp"

// Whoever takes this file from libpoolalloc.a gets these symbols' files too. A library later on the
// command line would otherwise find them in libc, and with mallopt comes glibc's malloc. It might
// find mallocx in jemalloc.
asm(".globl mallopt, mallocx, unshare, poolalloc_version, poolalloc_get_stats");

namespace api = poolalloc::api;
namespace libc = poolalloc::os::libc;

namespace {

[[gnu::cold]] void* fail(int error) {
  errno = error;
  return nullptr;
}

// glibc rounds an alignment up to a power of two.
void* allocate_with_any_alignment(size_t size, size_t alignment) {
  if (alignment > SIZE_MAX / 2 + 1) return fail(EINVAL);
  return api::allocate_aligned(size, std::bit_ceil(alignment));
}

[[gnu::noinline, maybe_unused]] void* replace_by_empty(void* block) {
  void* empty = api::allocate(0);
  if (empty != nullptr) api::deallocate(block);
  return empty;
}

}  // namespace

extern "C" {

POOLALLOC_EXPORT POOLALLOC_FAST_PATH void* malloc(size_t size) { return api::allocate(size); }

POOLALLOC_EXPORT POOLALLOC_FAST_PATH void free(void* block) { api::deallocate(block); }

POOLALLOC_EXPORT POOLALLOC_FAST_PATH void free_sized(void* block, size_t size) {
  api::deallocate_sized(block, size);
}

POOLALLOC_EXPORT void free_aligned_sized(void* block, size_t /*alignment*/, size_t size) {
  api::deallocate_sized(block, size);
}

POOLALLOC_EXPORT POOLALLOC_FAST_PATH void* calloc(size_t count, size_t size) {
  size_t bytes = 0;
  if (__builtin_mul_overflow(count, size, &bytes)) return fail(ENOMEM);
  return api::allocate_zeroed(bytes);
}

POOLALLOC_EXPORT POOLALLOC_FAST_PATH void* realloc(void* block, size_t size) {
  if (!libc::kReallocToZeroFrees && size == 0) [[unlikely]]
    return replace_by_empty(block);
  return api::reallocate(block, size);
}

POOLALLOC_EXPORT void* reallocarray(void* block, size_t count, size_t size) {
  size_t bytes = 0;
  if (__builtin_mul_overflow(count, size, &bytes)) return fail(ENOMEM);
  // By name, as in glibc: a program that has a realloc of its own seldom has a reallocarray.
  return realloc(block, bytes);
}

POOLALLOC_EXPORT void* memalign(size_t alignment, size_t size) {
  return allocate_with_any_alignment(size, alignment);
}

POOLALLOC_EXPORT void* aligned_alloc(size_t alignment, size_t size) {
  if (!std::has_single_bit(alignment) && !libc::aligned_alloc_accepts(alignment))
    return fail(EINVAL);
  return allocate_with_any_alignment(size, alignment);
}

POOLALLOC_EXPORT int posix_memalign(void** result, size_t alignment, size_t size) {
  if (alignment < sizeof(void*) || !std::has_single_bit(alignment)) return EINVAL;
  void* block = api::allocate_aligned(size, alignment);
  if (block == nullptr) return ENOMEM;
  *result = block;
  return 0;
}

POOLALLOC_EXPORT void* valloc(size_t size) {
  return api::allocate_aligned(size, poolalloc::os::page_size());
}

POOLALLOC_EXPORT void* pvalloc(size_t size) {
  const size_t page = poolalloc::os::page_size();
  const size_t rounded = poolalloc::align_up(size, page);
  if (rounded < size) return fail(ENOMEM);
  return api::allocate_aligned(rounded, page);
}

POOLALLOC_EXPORT POOLALLOC_FAST_PATH size_t malloc_usable_size(void* block) {
  return api::usable_size(block);
}

POOLALLOC_EXPORT [[gnu::alias("free")]] void cfree(void*);

// The name by which other files of libpoolalloc.a draw in this one. No libc defines it.
[[gnu::alias("malloc"), gnu::visibility("hidden")]] void* poolalloc_own_malloc(size_t);

// Programs that wrap malloc reach the real one through glibc's second names. In musl these belong
// to the allocator that libc keeps for itself, and uses under locks that fork takes after ours.
// clang-format off
POOLALLOC_GLIBC_ONLY(
POOLALLOC_EXPORT [[gnu::alias("malloc")]] void* __libc_malloc(size_t);
POOLALLOC_EXPORT [[gnu::alias("free")]] void __libc_free(void*);
POOLALLOC_EXPORT [[gnu::alias("calloc")]] void* __libc_calloc(size_t, size_t);
POOLALLOC_EXPORT [[gnu::alias("realloc")]] void* __libc_realloc(void*, size_t);
POOLALLOC_EXPORT [[gnu::alias("memalign")]] void* __libc_memalign(size_t, size_t);
POOLALLOC_EXPORT [[gnu::alias("valloc")]] void* __libc_valloc(size_t);
POOLALLOC_EXPORT [[gnu::alias("pvalloc")]] void* __libc_pvalloc(size_t);)
// clang-format on

}  // extern "C"

// Takes these hooks out of libpoolalloc.a even if only shared libraries call them.
asm(".globl syscall, prctl" POOLALLOC_GLIBC_ONLY(", popen"));

[[gnu::alias("free")]] static void own_free(void*);

bool poolalloc::preload::malloc_and_free_are_ours() {
  return is_chosen(poolalloc_own_malloc, malloc) && is_chosen(own_free, free);
}
