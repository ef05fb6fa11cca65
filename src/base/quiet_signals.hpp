#pragma once

#include "base/blocked_signals.hpp"

namespace poolalloc {

// While one exists, a write to a closed pipe or past RLIMIT_FSIZE just fails: the program never
// sees the SIGPIPE or SIGXFSZ. One that was pending already stays so.
class [[nodiscard]] QuietSignals {
 public:
  QuietSignals();
  ~QuietSignals();
  QuietSignals(const QuietSignals&) = delete;
  QuietSignals& operator=(const QuietSignals&) = delete;

 private:
  SignalSet pending() const;

  BlockedSignals mask_;
  SignalSet pending_before_;
};

}  // namespace poolalloc
