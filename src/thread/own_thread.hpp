// The one thread that the library may add to a process, of either kind.
#pragma once

#include <pthread.h>

#include <cstdint>

#include "base/relaxed.hpp"
#include "thread/bare_thread.hpp"

namespace poolalloc::thread {

using ThreadCreator = int (*)(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);

// For the library that replaces pthread_create: our thread is not one of the program's.
inline constinit Relaxed<ThreadCreator> thread_creator;

// Its user serialises the calls. They may change errno.
class OwnThread {
 public:
  enum class Kind : uint8_t {
    kNone,
    kBare,
    // From pthread_create. It can run the program's code and follows changes of id, but glibc then
    // counts the program as threaded for good.
    kHosted,
  };

  // Requires that there is none. The thread blocks all of the program's signals.
  bool start(Kind kind, void (*body)());
  // Waits until the kernel has dropped the thread, if there is one. False if that takes too long.
  bool join(os::Nanoseconds patience);
  // For the child of a fork.
  void forget();

  long id() const { return id_; }

 private:
  long start_hosted(void (*body)());

  Kind kind_ = Kind::kNone;
  long id_ = 0;
  BareThread bare_;
  pthread_t hosted_{};
};

}  // namespace poolalloc::thread
