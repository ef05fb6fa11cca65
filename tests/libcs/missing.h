/* What the tests use and musl or glibc 2.28 lacks. It comes before each source file, and so may
 * include no header that reads _GNU_SOURCE. */
#pragma once

#include <stddef.h>
#include <sys/syscall.h>

#ifdef __cplusplus
extern "C" {
#endif

/* poolalloc has these on every libc. A control run goes without. */
struct mallinfo2 {
  size_t arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};
__attribute__((weak)) struct mallinfo2 mallinfo2(void);
__attribute__((weak)) int tgkill(int, int, int);
#define tgkill(process, thread, signal) \
  (&tgkill != NULL ? tgkill(process, thread, signal) : syscall(SYS_tgkill, process, thread, signal))

#ifndef TESTS_ON_MUSL

__attribute__((weak)) int _Fork(void);
#define _Fork() (&_Fork != NULL ? _Fork() : fork())
#define gettid() ((int)syscall(SYS_gettid))
#define SYS_clone3 435

#else

#define _LARGEFILE64_SOURCE
#define TEMP_FAILURE_RETRY(call)                                \
  __extension__({                                               \
    long result;                                                \
    while ((result = (call)) == -1 && errno == EINTR) continue; \
    result;                                                     \
  })

/* The case that calls it skips itself first. */
#define pthread_attr_setaffinity_np(attributes, bytes, cpus) ((void)(cpus), ENOSYS)

struct mallinfo {
  int arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};
struct _IO_FILE;
__attribute__((weak)) struct mallinfo mallinfo(void);
__attribute__((weak)) void* pvalloc(size_t);
__attribute__((weak)) int malloc_info(int, struct _IO_FILE*);
__attribute__((weak)) void malloc_stats(void);
__attribute__((weak)) int malloc_trim(size_t);
__attribute__((weak)) int mallopt(int, int);
#define malloc_trim(pad) (&malloc_trim != NULL ? malloc_trim(pad) : 0)
#define mallopt(parameter, value) (&mallopt != NULL ? mallopt(parameter, value) : 1)
enum {
  M_ARENA_MAX = -8,
  M_ARENA_TEST,
  M_PERTURB,
  M_CHECK_ACTION,
  M_MMAP_MAX,
  M_MMAP_THRESHOLD,
  M_TOP_PAD,
  M_TRIM_THRESHOLD,
  M_MXFAST = 1,
  M_GRAIN = 3
};
#endif

#ifdef __cplusplus
}
#endif
