// Rare code: see preload/rare_code.ld.
#include "thread/bare_thread.hpp"

#include <elf.h>
#include <linux/futex.h>
#include <sched.h>
#include <sys/statfs.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <span>
#include <utility>

#include "base/bits.hpp"
#include "base/blocked_signals.hpp"
#include "base/system_call.hpp"
#include "os/libc.hpp"
#include "os/memory.hpp"
#include "os/rseq.hpp"

#ifndef SYS_close_range
#define SYS_close_range 436
#endif

extern "C" {
[[gnu::visibility("hidden")]] extern const Elf64_Ehdr __ehdr_start;
[[gnu::weak, gnu::visibility("default")]] extern const ptrdiff_t __rseq_offset;
[[gnu::weak, gnu::visibility("default")]] void __sanitizer_set_report_path(const char*);
}

namespace poolalloc::thread {
namespace {

constexpr size_t kStackBytes = 128 * kKiB;
// Room for what glibc keeps around the thread pointer, in case that the thread has to abort.
constexpr ptrdiff_t kMargin = 4 * kKiB;

// Exactly those of pthread_create, which are all that some filters and emulators accept.
constexpr int kCloneFlags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD |
                            CLONE_SYSVSEM | CLONE_SETTLS | CLONE_PARENT_SETTID |
                            CLONE_CHILD_CLEARTID;

// Only the loader knows where our thread-local data begins, and asking it takes a lock. But this
// value's place in the initial image is the variable's place in the data.
constexpr uint64_t kLandmark = 0x706f'6f6c'9e37'79b9;
constinit thread_local volatile uint64_t landmark = kLandmark;

ptrdiff_t from_thread_pointer(const volatile void* variable) {
  return static_cast<ptrdiff_t>(reinterpret_cast<uintptr_t>(variable) -
                                address_of(__builtin_thread_pointer()));
}

struct ThreadLocalData {
  std::span<const char> image;  // empty if it was not found
  ptrdiff_t begin = 0;          // from the thread pointer
  ptrdiff_t end = 0;
};

// In a static link this is the whole program's.
ThreadLocalData find_thread_local_data() {
  uintptr_t header = address_of(&__ehdr_start);
  asm("" : "+r"(header));  // the compiler must not take the header for the whole object
  const std::span segments(pointer_to<const Elf64_Phdr>(header + __ehdr_start.e_phoff),
                           __ehdr_start.e_phnum);
  const auto first = std::ranges::find(segments, Elf64_Word{PT_LOAD}, &Elf64_Phdr::p_type);
  const auto data = std::ranges::find(segments, Elf64_Word{PT_TLS}, &Elf64_Phdr::p_type);
  if (first == segments.end() || data == segments.end()) return {};
  const std::span image(pointer_to<const char>(header - first->p_vaddr + data->p_vaddr),
                        data->p_filesz);
  const void* found = memmem(image.data(), image.size(), &kLandmark, sizeof kLandmark);
  if (found == nullptr) return {};
  const ptrdiff_t begin =
      from_thread_pointer(&landmark) - (static_cast<const char*>(found) - image.data());
  return {image, begin, begin + static_cast<ptrdiff_t>(data->p_memsz)};
}

// A new table starts with copies of the first 64 descriptors, and closing one flushes its file.
// Some FUSE file systems take a flush from the writer's own process for the end of the file.
bool has_early_fuse_descriptor() {
  constexpr int kCopiedDescriptors = 64;
  constexpr long kFuse = 0x65735546;
  for (int descriptor = 0; descriptor < kCopiedDescriptors; ++descriptor) {
    struct statfs facts {};
    const long result = system_call(SYS_fstatfs, descriptor, &facts);
    // Its server need not answer that question.
    if (result == 0 ? facts.f_type == kFuse : result != -EBADF) return true;
  }
  return false;
}

// The thread reads files, and the program takes all descriptors for its own: it may count on
// getting the lowest, or close ours and open another file under that number.
void leave_programs_descriptors() {
  constexpr int kUnshare = 2;  // since Linux 5.9
  if ((!os::may_be_filtered() || os::libc::filters_know_close_range()) &&
      !has_early_fuse_descriptor()) {
    system_call(SYS_close_range, 0, ~0U, kUnshare);
  }
}

int run(void* body) {
  os::rseq::never_register_this_thread();
  leave_programs_descriptors();
  reinterpret_cast<void (*)()>(body)();
  return 0;
}

}  // namespace

bool BareThread::possible() { return &__sanitizer_set_report_path == nullptr; }

long BareThread::start(void (*body)()) {
  const ThreadLocalData data = find_thread_local_data();
  const BlockedSignals signals(kAllSignals);
  if (data.image.empty() || !signals.blocked()) return 0;

  const ptrdiff_t rseq = &__rseq_offset != nullptr ? __rseq_offset : 0;
  const auto [low, high] =
      std::minmax({ptrdiff_t{0}, data.begin, data.end, rseq, from_thread_pointer(&errno)});
  const size_t below = align_up(kStackBytes + kMargin - low, os::page_size());
  mapping_bytes_ = below + align_up(high + kMargin, os::page_size());
  mapping_ = os::map(mapping_bytes_);
  if (mapping_ == 0) return 0;

  const uintptr_t thread_pointer = mapping_ + below;
  std::memcpy(pointer_to(thread_pointer + data.begin), data.image.data(), data.image.size());
  // The CPU id of an area that is not registered.
  if (rseq != 0) pointer_to<int32_t>(thread_pointer + rseq)[1] = -1;

  os::detail::has_had_bare_thread.store(true, std::memory_order_relaxed);
  const long id = os::libc::clone_thread(run, reinterpret_cast<void*>(body), kCloneFlags,
                                         mapping_ + kStackBytes, thread_pointer, &alive_);
  if (id > 0) return id;
  forget();
  return 0;
}

bool BareThread::join(os::Nanoseconds patience) {
  const timespec deadline = os::to_timespec(os::monotonic_time() + patience);
  for (uint32_t id = 0; (id = alive_.load()) != 0;) {
    // The kernel's wake-up is not a private one.
    if (system_call(SYS_futex, &alive_, FUTEX_WAIT_BITSET, id, &deadline, nullptr,
                    FUTEX_BITSET_MATCH_ANY) == -ETIMEDOUT) {
      return false;
    }
  }
  forget();
  return true;
}

void BareThread::forget() {
  // Cleared first: the child of a fork in between must not unmap whatever has taken its place.
  if (const uintptr_t mapping = std::exchange(mapping_, 0)) os::unmap(mapping, mapping_bytes_);
  alive_.store(0);
}

}  // namespace poolalloc::thread
