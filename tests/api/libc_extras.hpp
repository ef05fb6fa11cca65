// Entry points that <malloc.h> does not declare. The weak ones are missing from some glibc
// releases.
#pragma once

#include <cstddef>
#include <cstdlib>

extern "C" {
[[gnu::weak]] void free_sized(void*, size_t) noexcept;
[[gnu::weak]] void free_aligned_sized(void*, size_t, size_t) noexcept;
[[gnu::weak]] void cfree(void*) noexcept;
#ifdef __GLIBC__
void* __libc_malloc(size_t) noexcept;
void* __libc_calloc(size_t, size_t) noexcept;
void* __libc_realloc(void*, size_t) noexcept;
void* __libc_memalign(size_t, size_t) noexcept;
void* __libc_valloc(size_t) noexcept;
void* __libc_pvalloc(size_t) noexcept;
void __libc_free(void*) noexcept;
#else
#define __libc_malloc malloc
#define __libc_calloc calloc
#define __libc_realloc realloc
#define __libc_memalign memalign
#define __libc_valloc valloc
#define __libc_pvalloc pvalloc
#define __libc_free free
#endif
}
