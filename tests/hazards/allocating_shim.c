/* Stands for tracers, sandboxes and fake clocks, whose replacements of libc functions allocate. */
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* The second size is too large for any cache, so it needs the locks that a caller might hold. */
static void allocate(void) {
  free(malloc(40));
  free(malloc(300 << 10));
}

char* getenv(const char* name) {
  allocate();
  if (strcmp(name, "SHIM_IS_LOADED") == 0) return "1";
  const size_t length = strlen(name);
  for (char** entry = environ; entry != NULL && *entry != NULL; ++entry) {
    if (strncmp(*entry, name, length) == 0 && (*entry)[length] == '=') return *entry + length + 1;
  }
  return NULL;
}

char* secure_getenv(const char* name) { return getenv(name); }

int open(const char* path, int flags, ...) {
  allocate();
  va_list rest;
  va_start(rest, flags);
  const mode_t mode = (flags & O_CREAT) != 0 ? va_arg(rest, mode_t) : 0;
  va_end(rest);
  return (int)syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

void* mmap(void* address, size_t length, int protection, int flags, int file, off_t offset) {
  allocate();
  return (void*)syscall(SYS_mmap, address, length, protection, flags, file, offset);
}

int madvise(void* address, size_t length, int advice) {
  allocate();
  return (int)syscall(SYS_madvise, address, length, advice);
}

int clock_gettime(clockid_t clock, struct timespec* time) {
  allocate();
  return (int)syscall(SYS_clock_gettime, clock, time);
}
