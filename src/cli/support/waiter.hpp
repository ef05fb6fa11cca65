// Waiting that signals and input can cut short.
#pragma once

#include <csignal>
#include <cstdint>

#include "cli/support/descriptor.hpp"

namespace poolalloc::cli {

// Seconds since some moment.
double steady_time();

// While one exists, the signals that would end or suspend the command come as events instead, so
// that it can tidy up first.
class Waiter {
 public:
  enum class Event : uint8_t { kTime, kInput, kQuit, kResize, kSuspend };

  Waiter();
  ~Waiter();
  Waiter(const Waiter&) = delete;
  Waiter& operator=(const Waiter&) = delete;

  // kInput means that the descriptor `input` can be read.
  Event wait_until(double time, int input = -1);

  // The signal behind the last kQuit.
  int quit_signal() const { return quit_signal_; }

  // What a child must restore before it runs another program.
  const sigset_t& former_mask() const { return before_; }

  // The answer to kSuspend. Returns when the command is continued.
  static void suspend() { raise(SIGSTOP); }

 private:
  sigset_t before_{};
  Descriptor signals_;
  int quit_signal_ = 0;
};

}  // namespace poolalloc::cli
