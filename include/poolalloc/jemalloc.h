/* jemalloc's non-standard functions, as libpoolalloc.so and libpoolalloc.a provide them. Include
 * this in place of <jemalloc/jemalloc.h>. The prefixed library has none of them. */
#ifndef POOLALLOC_JEMALLOC_H
#define POOLALLOC_JEMALLOC_H

#include <malloc.h> /* malloc_usable_size, which jemalloc's header declares too */
#include <poolalloc/poolalloc.h>
#include <stdlib.h>

/* Flags, combined with |. An arena or a tcache is accepted and has no effect. */
#ifndef MALLOCX_ZERO
#define MALLOCX_LG_ALIGN(shift) ((int)(shift))
#define MALLOCX_ALIGN(bytes) (__builtin_ffsll((long long)(bytes)) - 1)
#define MALLOCX_ZERO 0x40
#define MALLOCX_TCACHE(id) ((int)(((unsigned)(id) + 2) << 8))
#define MALLOCX_TCACHE_NONE MALLOCX_TCACHE(-1)
#define MALLOCX_ARENA(id) ((int)(((unsigned)(id) + 1) << 20))

/* In a name of mallctl's, the index that stands for all arenas. */
#define MALLCTL_ARENAS_ALL 4096
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* These blocks and malloc's are interchangeable. A failure returns null and keeps the old block.
 * MALLOCX_ZERO clears every usable byte that the block did not have before. */
POOLALLOC_API void* mallocx(size_t size, int flags);
POOLALLOC_API void* rallocx(void* block, size_t size, int flags);

/* Never moves the block. Aims for `size` + `extra` bytes, then for `size`, and returns the usable
 * size, which is below `size` if the block could not grow. */
POOLALLOC_API size_t xallocx(void* block, size_t size, size_t extra, int flags);

/* The usable size of a block, and of the one that mallocx would return (0 if there can be none). */
POOLALLOC_API size_t sallocx(const void* block, int flags);
POOLALLOC_API size_t nallocx(size_t size, int flags);

/* `size` is anything from the size that was asked for to the usable one. */
POOLALLOC_API void dallocx(void* block, int flags);
POOLALLOC_API void sdallocx(void* block, size_t size, int flags);

/* Read a value into `old_value`, write one from `new_value`, or act. Return 0 or an errno value. */
POOLALLOC_API int mallctl(const char* name, void* old_value, size_t* old_length, void* new_value,
                          size_t new_length);
POOLALLOC_API int mallctlnametomib(const char* name, size_t* mib, size_t* mib_length);
POOLALLOC_API int mallctlbymib(const size_t* mib, size_t mib_length, void* old_value,
                               size_t* old_length, void* new_value, size_t new_length);

/* Hands a report to `write` in pieces, or to stderr if that is null. "J" in `letters` is JSON. */
POOLALLOC_API void malloc_stats_print(void (*write)(void* context, const char* text), void* context,
                                      const char* letters);

#ifdef __cplusplus
}
#endif

#endif
