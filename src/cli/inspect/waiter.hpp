// Waiting that signals and keys can cut short.
#pragma once

#include <csignal>
#include <cstdint>

#include "cli/inspect/descriptor.hpp"

namespace poolalloc::cli {

// Seconds since some moment.
double steady_time();

// While one exists, the signals that would end or suspend the command come as events instead, so
// that it can tidy up first.
class Waiter {
 public:
  enum class Event : uint8_t { kTime, kQuit, kResize, kSuspend };

  Waiter();
  ~Waiter();
  Waiter(const Waiter&) = delete;
  Waiter& operator=(const Waiter&) = delete;

  // A q on the descriptor `keyboard` is kQuit too.
  Event wait_until(double time, int keyboard = -1) const;

  // The answer to kSuspend. Returns when the command is continued.
  static void suspend() { raise(SIGSTOP); }

 private:
  sigset_t before_{};
  Descriptor signals_;
};

}  // namespace poolalloc::cli
