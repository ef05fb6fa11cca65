// Linked into a copy of the library, this plays a kernel with pages of PAGE_KIB. Like a real one
// it rounds lengths up, which takes any neighbours along. An unaligned address, which a real one
// would refuse, aborts.
#include <sys/auxv.h>
#include <sys/mman.h>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "base/text.hpp"

extern "C" decltype(poolalloc_system_call) __real_poolalloc_system_call;
extern "C" decltype(getauxval) __real_getauxval;

namespace poolalloc {
namespace {

constexpr long kPage = PAGE_KIB * kKiB;

long real(long number, long a, long b, long c = 0, long d = 0, long e = 0, long f = 0) {
  return __real_poolalloc_system_call(number, a, b, c, d, e, f);
}

void require_aligned(long value) {
  if (value % kPage != 0) report_misuse("not a multiple of the page size", pointer_to(value));
}

long map(long hint, long bytes, long protection, long flags) {
  long start = real(SYS_mmap, align_down(hint, kPage), bytes, protection, flags, -1);
  if (start < 0 || start % kPage == 0) return start;
  real(SYS_munmap, start, bytes);
  start = real(SYS_mmap, 0, bytes + kPage, protection, flags, -1);
  if (start < 0) return start;
  const long aligned = align_down(start + kPage, kPage);
  real(SYS_munmap, start, aligned - start);
  if (aligned != start + kPage) real(SYS_munmap, aligned + bytes, start + kPage - aligned);
  return aligned;
}

long remap(long start, long old_bytes, long new_bytes, long flags, long target) {
  require_aligned(start | target);
  if (flags != MREMAP_MAYMOVE) return real(SYS_mremap, start, old_bytes, new_bytes, flags, target);
  if (real(SYS_mremap, start, old_bytes, new_bytes) == start) return start;
  target = map(0, new_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS);
  if (target < 0) return target;
  const long moved = real(SYS_mremap, start, old_bytes, new_bytes, flags | MREMAP_FIXED, target);
  if (moved < 0) real(SYS_munmap, target, new_bytes);
  return moved;
}

// One byte for each large page, which is resident if any part of it is.
long residence(long start, long bytes, unsigned char* resident) {
  require_aligned(start);
  for (long at = start; at < start + bytes; at += kPage, ++resident) {
    unsigned char parts[kPage / (4 * kKiB)] = {};
    const long error = real(SYS_mincore, at, kPage, system_call_argument(+parts));
    if (error != 0) return error;
    *resident = 0;
    for (const unsigned char part : parts) *resident |= part;
  }
  return 0;
}

}  // namespace
}  // namespace poolalloc

extern "C" long __wrap_poolalloc_system_call(long number, long a, long b, long c, long d, long e,
                                             long f) {
  using namespace poolalloc;
  if (number == SYS_mmap) return map(a, align_up(b, kPage), c, d);
  if (number == SYS_mremap) return remap(a, align_up(b, kPage), align_up(c, kPage), d, e);
  if (number == SYS_mincore) return residence(a, b, pointer_to<unsigned char>(c));
  if (number == SYS_munmap || number == SYS_madvise || number == SYS_mprotect ||
      number == SYS_mbind) {
    require_aligned(a);
    b = align_up(b, kPage);
  }
  return real(number, a, b, c, d, e, f);
}

extern "C" unsigned long __wrap_getauxval(unsigned long type) {
  return type == AT_PAGESZ ? poolalloc::kPage : __real_getauxval(type);
}
