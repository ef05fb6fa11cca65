// Changes to the calling thread's signal mask, as the kernel sees it. glibc's functions hide its
// internal signals, and would unblock them on restoring a mask.
#pragma once

#include <csignal>
#include <cstdint>

#include "base/confinement.hpp"

namespace poolalloc {

using SignalSet = uint64_t;

constexpr SignalSet signal_bit(int number) { return SignalSet{1} << (number - 1); }

inline constexpr int kChangeIdsSignal = 33;

inline constexpr SignalSet kAllSignals = ~SignalSet{0};

// Does nothing in a confined program.
class [[nodiscard]] BlockedSignals {
 public:
  explicit BlockedSignals(SignalSet signals);
  ~BlockedSignals();
  BlockedSignals(const BlockedSignals&) = delete;
  BlockedSignals& operator=(const BlockedSignals&) = delete;

  bool blocked() const { return blocked_; }

 private:
  Permit permit_;
  SignalSet before_ = 0;
  bool blocked_;
};

}  // namespace poolalloc
