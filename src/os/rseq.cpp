#include "os/rseq.hpp"

#include <sys/utsname.h>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "os/kernel_release.hpp"

// Weak, because glibc has them only since 2.35.
extern "C" {
[[gnu::weak, gnu::visibility("default")]] extern const ptrdiff_t __rseq_offset;
[[gnu::weak, gnu::visibility("default")]] extern const unsigned int __rseq_size;
}

namespace poolalloc::os::rseq {
namespace {

// The start of the kernel's struct rseq.
struct Area {
  uint32_t cpu_id_start = 0;
  int32_t cpu_id = -1;
  uint64_t rseq_cs = 0;
};

constinit thread_local Area stand_in;

}  // namespace

const char* unusable_reason() {
#if defined(__aarch64__)
  utsname system{};
  system_call(SYS_uname, &system);
  if (arm64_rseq_is_broken(system.release)) return "this arm64 kernel may not abort rseq sections";
#endif
  if (&__rseq_size == nullptr || &__rseq_offset == nullptr) return "glibc is older than 2.35";
  if (__rseq_size == 0) return "glibc did not register rseq";
  return nullptr;
}

AreaOffset unregistered_area() {
  return static_cast<AreaOffset>(address_of(&stand_in) - address_of(__builtin_thread_pointer()));
}

AreaOffset registered_area() { return __rseq_offset; }

bool set_registered(bool registered) {
  constexpr int kUnregister = 1;
  // glibc reports the size of the fields that the kernel supports, but registers no less than this.
  constexpr unsigned kOriginalSize = 32;
  const uintptr_t area = address_of(__builtin_thread_pointer()) + __rseq_offset;
  const unsigned size = __rseq_size < kOriginalSize ? kOriginalSize : __rseq_size;
  return system_call(SYS_rseq, area, size, registered ? 0 : kUnregister, kSignature) == 0;
}

}  // namespace poolalloc::os::rseq
