/* Locks all of its memory under the usual limit of 8 MiB, and exits with the number of 64 KiB that
   it can then allocate in small blocks. 255 means that the limit cannot be set. */
#include <linux/capability.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

static void* volatile last_block;

int main(void) {
  const struct rlimit limit = {8 << 20, 8 << 20};
  struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  const struct __user_cap_data_struct none[2] = {{0}};
  if (setrlimit(RLIMIT_MEMLOCK, &limit) != 0 || syscall(SYS_capset, &header, none) != 0) return 255;
  last_block = malloc(100);
  if (mlockall(MCL_CURRENT | MCL_FUTURE) != 0) return 0;
  int blocks = 0;
  while (blocks < 254 * 64 && (last_block = malloc(1024)) != NULL) ++blocks;
  return blocks / 64;
}
