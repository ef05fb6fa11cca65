/* The C interface of poolalloc. Every function may be called from any thread. */
#ifndef POOLALLOC_POOLALLOC_H
#define POOLALLOC_POOLALLOC_H

#include <stddef.h>
#include <stdint.h>

#define POOLALLOC_API __attribute__((visibility("default")))

#ifdef __cplusplus
extern "C" {
#endif

/* As the C library's functions of the same names, errno included. */
POOLALLOC_API void* poolalloc_malloc(size_t size);
POOLALLOC_API void* poolalloc_calloc(size_t count, size_t size);
POOLALLOC_API void* poolalloc_realloc(void* block, size_t size);
POOLALLOC_API void* poolalloc_aligned_alloc(size_t alignment, size_t size);
POOLALLOC_API void poolalloc_free(void* block);
POOLALLOC_API size_t poolalloc_usable_size(const void* block);

/* Later releases only append fields to the three structs below. Pass sizeof your struct as `size`:
 * no more than that is written, and fields that the library does not know are set to zero. */

struct poolalloc_stats {
  uint64_t in_use;   /* bytes in blocks that the program holds, by usable size */
  uint64_t cached;   /* bytes in free blocks and free pages that are kept for reuse */
  uint64_t resident; /* bytes of heap not given back to the kernel, whether touched or not */
  uint64_t returned; /* bytes given back to the kernel so far */
  uint64_t peak;     /* the highest value of `resident` */
  uint64_t mapped;   /* bytes of address space */
  uint64_t limit;    /* the soft limit in force, or 0 */
  uint64_t epochs;   /* epochs that the reclaimer has completed */
  /* The three parts of `cached`. */
  uint64_t cached_blocks; /* free blocks that wait in the caches of CPUs and threads */
  uint64_t gaps;          /* free blocks between live ones: fragmentation */
  uint64_t free_pages;    /* whole pages, on their way back to the kernel */
  uint64_t metadata;      /* bytes of the allocator's own tables, which `resident` leaves out */
};

struct poolalloc_class_stats {
  uint64_t block_size;
  uint64_t in_use; /* bytes */
  uint64_t cached; /* bytes */
};

struct poolalloc_node_stats {
  int64_t node; /* the kernel's number of the node, or -1 for memory bound to none */
  uint64_t in_use;
  uint64_t cached;
  uint64_t resident;
};

/* Each returns 0, EINVAL if `stats` is null, or ENOENT if `index` is past the last entry. */
POOLALLOC_API int poolalloc_get_stats(struct poolalloc_stats* stats, size_t size);
POOLALLOC_API int poolalloc_get_class_stats(size_t index, struct poolalloc_class_stats* stats,
                                            size_t size);
POOLALLOC_API int poolalloc_get_node_stats(size_t index, struct poolalloc_node_stats* stats,
                                           size_t size);

/* As snprintf: write at most `size` bytes, the final NUL included, and return the full length. */
POOLALLOC_API size_t poolalloc_stats_text(char* buffer, size_t size);
POOLALLOC_API size_t poolalloc_stats_json(char* buffer, size_t size);

/* Empties every cache and gives all free pages back now. Returns the bytes given back. */
POOLALLOC_API size_t poolalloc_release(void);

/* Sets the soft limit in bytes; 0 means none. No allocation fails because of it. */
POOLALLOC_API void poolalloc_set_memory_limit(size_t bytes);

/* Writes the heap profile to `path`, or under the name that POOLALLOC_PROFILE gives if `path` is
 * null. Returns 0, ENOTSUP if profiling is off, or the errno value of the failed write. */
POOLALLOC_API int poolalloc_write_profile(const char* path);

/* The library's version, as "MAJOR.MINOR.PATCH". */
POOLALLOC_API const char* poolalloc_version(void);

#ifdef __cplusplus
}
#endif

#endif
