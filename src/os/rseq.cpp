#include "os/rseq.hpp"

#include <sys/auxv.h>
#include <sys/utsname.h>

#include <algorithm>
#include <atomic>
#include <string_view>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "base/system_call.hpp"
#include "os/kernel_release.hpp"
#include "os/libc.hpp"

// Weak, because musl lacks them, as does glibc before 2.35 except in RHEL 9.
extern "C" {
[[gnu::weak, gnu::visibility("default")]] extern const ptrdiff_t __rseq_offset;
[[gnu::weak, gnu::visibility("default")]] extern const unsigned int __rseq_size;
}

namespace poolalloc::os {
namespace {

constexpr int kUnregister = 1;

// What the process has instead of a reason, before and after it has decided to use rseq.
constexpr char kUndecided[] = "";
// Relaxed: it points to constants, and all threads take the first value that was stored.
constinit std::atomic<const char*> reason_against{kUndecided};

constinit thread_local RseqArea own_area;
// Each thread gets one attempt. Its area stays unregistered after that fails or is taken back.
constinit thread_local bool attempted = false;

bool libc_knows_rseq() { return &__rseq_size != nullptr && &__rseq_offset != nullptr; }

RseqArea* area_in_use() {
  if (!libc_knows_rseq()) return &own_area;
  return pointer_to<RseqArea>(address_of(__builtin_thread_pointer()) + __rseq_offset);
}

long tell_kernel(int flags) {
  // glibc reports the size of the fields that the kernel supports, but registers no less than ours.
  const size_t size = std::max<size_t>(libc_knows_rseq() ? __rseq_size : 0, sizeof(RseqArea));
  return system_call(SYS_rseq, area_in_use(), size, flags, rseq::kSignature);
}

// The kernel kills a process when it cannot write to an area, which is worse than any filter.
void take_back(void* /*unused*/) {
  const Permit permit(Permit::kDemanded);
  if (own_area.cpu() >= 0) tell_kernel(kUnregister);
}

// Returns 0, or the negated error number.
long register_own_area() {
  attempted = true;
  const Permit permit;
  if (!permit) return -EPERM;
  return libc::call_before_thread_is_unmapped(take_back) ? tell_kernel(0) : -EAGAIN;
}

// As in glibc, the last setting counts, and a privileged program has none.
bool user_switched_rseq_off() {
  if (getauxval(AT_SECURE) != 0) return false;
  bool off = false;
  for (const char* const* entry = libc::environment(); entry != nullptr && *entry != nullptr;
       ++entry) {
    std::string_view tunables(*entry);
    if (!take_prefix(tunables, "GLIBC_TUNABLES=")) continue;
    while (!tunables.empty()) {
      std::string_view tunable = take_field(tunables, ':');
      if (!take_prefix(tunable, "glibc.pthread.rseq=")) continue;
      take_prefix(tunable, "0x");
      if (const auto value = parse_number(tunable); value && *value <= 1) off = *value == 0;
    }
  }
  return off;
}

[[gnu::cold]] const char* find_reason_against() {
#if defined(__aarch64__)
  utsname system{};
  system_call(SYS_uname, &system);
  if (arm64_rseq_is_broken(system.release)) return "this arm64 kernel may not abort rseq sections";
#endif
  // A libc that knows rseq and goes without was told to, by the user or by the kernel.
  if (libc_knows_rseq()) return __rseq_size == 0 ? "glibc did not register rseq" : nullptr;
  if (user_switched_rseq_off()) return "GLIBC_TUNABLES switches rseq off";
  const long result = register_own_area();
  if (result == -EINVAL || result == -EBUSY) return "another library has registered rseq";
  return result == 0 ? nullptr : "the kernel refuses rseq";
}

// Later the program may have cleared its environment, or be behind a filter that we did not see.
[[gnu::constructor(101)]] void decide_at_load() { rseq::unusable_reason(); }

}  // namespace

RseqArea* rseq_area() {
  if (rseq::unusable_reason() != nullptr) return nullptr;
  if (!libc_knows_rseq() && !attempted) [[unlikely]]
    register_own_area();
  RseqArea* area = area_in_use();
  return area->cpu() >= 0 ? area : nullptr;
}

namespace rseq {

const char* unusable_reason() {
  const char* reason = reason_against.load(std::memory_order_relaxed);
  if (reason != kUndecided) [[likely]]
    return reason;
  const char* found = find_reason_against();
  const bool first =
      reason_against.compare_exchange_strong(reason, found, std::memory_order_relaxed);
  return first ? found : reason;
}

void never_register_this_thread() { attempted = true; }

AreaOffset unregistered_area() {
  static constinit thread_local RseqArea stand_in;
  return static_cast<AreaOffset>(address_of(&stand_in) - address_of(__builtin_thread_pointer()));
}

AreaOffset registered_area() {
  return static_cast<AreaOffset>(address_of(area_in_use()) -
                                 address_of(__builtin_thread_pointer()));
}

bool set_registered(bool registered) {
  // The kernel forgets with the area that the thread may extend its time slice.
  constexpr uint32_t kExtensionEnabled = 1 << 5;
  constexpr int kEnableExtension = 1 << 1;
  static constinit thread_local bool had_extension = false;
  if (registered) return tell_kernel(had_extension ? kEnableExtension : 0) == 0;
  had_extension = (area_in_use()->flags & kExtensionEnabled) != 0;
  return tell_kernel(kUnregister) == 0;
}

}  // namespace rseq
}  // namespace poolalloc::os
