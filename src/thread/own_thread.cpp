// Rare code: see preload/rare_code.ld.
#include "thread/own_thread.hpp"

#include <algorithm>
#include <cerrno>

#include "base/bits.hpp"
#include "base/blocked_signals.hpp"
#include "base/system_call.hpp"
#include "os/libc.hpp"
#include "thread/program_threads.hpp"

namespace poolalloc::thread {
namespace {

// Enough for the destructors of pooled objects.
constexpr size_t kHostedStackBytes = 512 * kKiB;

// glibc carves the static thread-local data out of the stack. libc's own lies near its far end.
size_t stack_bytes() {
  const uintptr_t near = address_of(__builtin_thread_pointer());
  const uintptr_t far = address_of(&errno);
  return kHostedStackBytes + align_up(std::max(near, far) - std::min(near, far), 64 * kKiB);
}

void* run_hosted(void* body) {
  reinterpret_cast<void (*)()>(body)();
  return nullptr;
}

// The kernel's id of a thread is the complement of all but the lowest three bits of its clock's.
long id_of(pthread_t thread) {
  clockid_t clock = -1;
  pthread_getcpuclockid(thread, &clock);
  return ~(clock >> 3);
}

bool join_hosted(pthread_t thread, os::Nanoseconds patience) {
  int cancel_state = 0;
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
  // Not on the monotonic clock, whose join the sanitizers do not know.
  timespec now{};
  system_call(SYS_clock_gettime, CLOCK_REALTIME, &now);
  const timespec deadline = os::to_timespec(now.tv_sec * os::kSecond + now.tv_nsec + patience);
  const bool joined = pthread_timedjoin_np(thread, nullptr, &deadline) == 0;
  pthread_setcancelstate(cancel_state, nullptr);
  return joined;
}

}  // namespace

bool OwnThread::start(Kind kind, void (*body)()) {
  id_ = kind == Kind::kBare ? bare_.start(body) : start_hosted(body);
  if (id_ != 0) kind_ = kind;
  return id_ != 0;
}

long OwnThread::start_hosted(void (*body)()) {
  note_hosted_thread();
  const ThreadCreator create =
      thread_creator.get() != nullptr ? thread_creator.get() : pthread_create;
  // Explicit attributes also keep us from the lock on the default ones, under which glibc
  // allocates.
  pthread_attr_t attributes;
  if (pthread_attr_init(&attributes) != 0) return 0;
  const BlockedSignals signals(os::libc::kProgramSignals);
  int error = EINVAL;
  for (size_t bytes = stack_bytes(); error == EINVAL && bytes <= kGiB; bytes *= 4) {
    pthread_attr_setstacksize(&attributes, bytes);
    error = create(&hosted_, &attributes, run_hosted, reinterpret_cast<void*>(body));
  }
  pthread_attr_destroy(&attributes);
  return error == 0 ? id_of(hosted_) : 0;
}

bool OwnThread::join(os::Nanoseconds patience) {
  if (kind_ == Kind::kNone) return true;
  if (!(kind_ == Kind::kBare ? bare_.join(patience) : join_hosted(hosted_, patience))) return false;
  kind_ = Kind::kNone;
  // A join returns a little before the kernel drops the thread, or much before under a debugger.
  const long process = system_call(SYS_getpid);
  for (int tries = 0; tries < 5000 && system_call(SYS_tgkill, process, id_, 0) == 0; ++tries) {
    os::sleep_for(os::kMillisecond / 20);
  }
  return true;
}

void OwnThread::forget() {
  bare_.forget();
  kind_ = Kind::kNone;
}

}  // namespace poolalloc::thread
