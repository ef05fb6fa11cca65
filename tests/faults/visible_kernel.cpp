// Takes the place of base/system_call.cpp under ThreadSanitizer, which must see mappings come and
// go: it would take the reuse of an address by another thread for a race.
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "base/bits.hpp"
#include "base/system_call.hpp"

namespace {

using poolalloc::pointer_to;

long map(long hint, long bytes, long protection, long flags) {
  return reinterpret_cast<long>(mmap(pointer_to(hint), bytes, protection, flags, -1, 0));
}

// ThreadSanitizer does not watch mremap, so the mapping moves by a copy.
long remap(long old_start, long old_bytes, long new_bytes) {
  const long start = map(0, new_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS);
  if (start == -1) return -1;
  std::memcpy(pointer_to(start), pointer_to(old_start), std::min(old_bytes, new_bytes));
  munmap(pointer_to(old_start), old_bytes);
  return start;
}

long dispatch(long number, long a, long b, long c, long d, long e, long f) {
  switch (number) {
    case SYS_mmap:
      return map(a, b, c, d);
    case SYS_munmap:
      return munmap(pointer_to(a), b);
    case SYS_mremap:
      return remap(a, b, c);
    default:
      return syscall(number, a, b, c, d, e, f);
  }
}

}  // namespace

long poolalloc_system_call(long number, long a, long b, long c, long d, long e, long f) {
  const int saved = errno;
  long result = dispatch(number, a, b, c, d, e, f);
  if (result == -1) result = -errno;
  errno = saved;
  return result;
}
