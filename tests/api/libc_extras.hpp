// Entry points that <malloc.h> does not declare. The weak ones are missing from some glibc
// releases.
#pragma once

#include <cstddef>

extern "C" {
[[gnu::weak]] void free_sized(void*, size_t) noexcept;
[[gnu::weak]] void free_aligned_sized(void*, size_t, size_t) noexcept;
[[gnu::weak]] void cfree(void*) noexcept;
void* __libc_malloc(size_t) noexcept;
void* __libc_calloc(size_t, size_t) noexcept;
void* __libc_realloc(void*, size_t) noexcept;
void* __libc_memalign(size_t, size_t) noexcept;
void* __libc_valloc(size_t) noexcept;
void* __libc_pvalloc(size_t) noexcept;
void __libc_free(void*) noexcept;
}
