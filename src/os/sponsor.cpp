#include "os/sponsor.hpp"

namespace poolalloc::os {

bool Sponsor::enlist() {
  // The post is vacant before `on_exit` runs, so a thread that starts after that has a new sponsor.
  const auto resign = [](void* sponsor) {
    static_cast<Sponsor*>(sponsor)->enlisted_.store(false);
    static_cast<Sponsor*>(sponsor)->on_exit_();
  };
  if (enlisted_.load()) return true;
  if (!has_key_) has_key_ = pthread_key_create(&key_, resign) == 0;
  const bool enlisted = has_key_ && pthread_setspecific(key_, this) == 0;
  enlisted_.store(enlisted);
  return enlisted;
}

void Sponsor::reset_after_fork() {
  enlisted_.store(false);
  enlist();
}

}  // namespace poolalloc::os
