#pragma once

namespace poolalloc::topology {

// Hides our calls of dlsym and its relatives from the program. Each of them would discard the
// thread's pending dlerror() message, and free the one that dlerror() returned last.
class DlerrorGuard {
 public:
  DlerrorGuard();
  ~DlerrorGuard();
  DlerrorGuard(const DlerrorGuard&) = delete;
  DlerrorGuard& operator=(const DlerrorGuard&) = delete;

 private:
  void** state_ = nullptr;  // glibc's variable; if null, only our own messages are hidden
  void* saved_ = nullptr;
};

}  // namespace poolalloc::topology
