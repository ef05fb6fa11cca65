// glibc ends a process when the last thread that it knows has ended, and a hosted thread of ours
// must not delay that. So it has a sponsor among the program's threads, at first the main one, and
// ends when the sponsor does. The next thread that wants it becomes the new sponsor.
#pragma once

#include <pthread.h>

#include <atomic>

namespace poolalloc::os {

class Sponsor {
 public:
  // `on_exit` runs on a sponsor that is ending.
  constexpr explicit Sponsor(void (*on_exit)()) : on_exit_(on_exit) {}

  // Makes the caller the sponsor, unless there is one. False if there is none even so. Calls must
  // not overlap.
  bool enlist();

  void reset_after_fork();

 private:
  void (*on_exit_)();
  pthread_key_t key_{};
  bool has_key_ = false;
  std::atomic<bool> enlisted_{false};
};

}  // namespace poolalloc::os
