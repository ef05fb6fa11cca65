// Rare code: see preload/rare_code.ld.
#include "base/quiet_signals.hpp"

#include <ctime>
#include <initializer_list>

#include "base/system_call.hpp"

namespace poolalloc {

QuietSignals::QuietSignals()
    : mask_(signal_bit(SIGPIPE) | signal_bit(SIGXFSZ)), pending_before_(pending()) {}

QuietSignals::~QuietSignals() {
  const SignalSet raised = pending() & ~pending_before_;
  const timespec no_wait{};
  for (const SignalSet one : {signal_bit(SIGPIPE), signal_bit(SIGXFSZ)}) {
    if ((raised & one) != 0) system_call(SYS_rt_sigtimedwait, &one, nullptr, &no_wait, sizeof one);
  }
}

SignalSet QuietSignals::pending() const {
  SignalSet signals = 0;
  if (mask_.blocked()) system_call(SYS_rt_sigpending, &signals, sizeof signals);
  return signals;
}

}  // namespace poolalloc
