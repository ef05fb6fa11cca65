// glibc ends a process when the last thread that it knows has ended, and a hosted thread of ours
// must not delay that. So we watch one of the program's threads, at first the main one, and ours
// ends when that one does. The next thread that starts ours is watched in its place.
#pragma once

#include <pthread.h>

#include <atomic>

namespace poolalloc::thread {

class ExitWatch {
 public:
  // `on_exit` runs on the watched thread as it ends.
  constexpr explicit ExitWatch(void (*on_exit)()) : on_exit_(on_exit) {}

  // Watches the caller, unless another thread is watched. False if none is even so. Calls must not
  // overlap.
  bool watch_caller();

  void reset_after_fork();

 private:
  void (*on_exit_)();
  pthread_key_t key_{};
  bool has_key_ = false;
  std::atomic<bool> watching_{false};
};

}  // namespace poolalloc::thread
