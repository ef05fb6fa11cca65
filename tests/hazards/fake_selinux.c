// Stands in for libselinux on a kernel with SELinux, which refuses a process with two threads.
#include <errno.h>
#include <sys/stat.h>

int setcon_raw(const char* context) {
  struct stat tasks;
  if (context[0] != 0 && stat("/proc/self/task", &tasks) == 0 && tasks.st_nlink == 3) return 0;
  errno = EPERM;
  return -1;
}

int setcon(const char* context) { return setcon_raw(context); }

// The calls of a plugin that has brought the library with it.
int call_setcon(const char* context) { return setcon(context); }
int call_setcon_raw(const char* context) { return setcon_raw(context); }
