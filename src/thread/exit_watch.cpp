#include "thread/exit_watch.hpp"

namespace poolalloc::thread {

bool ExitWatch::watch_caller() {
  // The watch ends before `on_exit` runs, so whoever starts our thread after that is watched.
  const auto ending = [](void* watch) {
    static_cast<ExitWatch*>(watch)->watching_.store(false);
    static_cast<ExitWatch*>(watch)->on_exit_();
  };
  if (watching_.load()) return true;
  if (!has_key_) has_key_ = pthread_key_create(&key_, ending) == 0;
  const bool watching = has_key_ && pthread_setspecific(key_, this) == 0;
  watching_.store(watching);
  return watching;
}

void ExitWatch::reset_after_fork() {
  watching_.store(false);
  watch_caller();
}

}  // namespace poolalloc::thread
