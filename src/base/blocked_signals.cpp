// Rare code: see preload/rare_code.ld.
#include "base/blocked_signals.hpp"

#include "base/system_call.hpp"

namespace poolalloc {

BlockedSignals::BlockedSignals(SignalSet signals)
    : blocked_(!confined() && system_call(SYS_rt_sigprocmask, SIG_BLOCK, &signals, &before_,
                                          sizeof signals) == 0) {}

BlockedSignals::~BlockedSignals() {
  if (blocked_) system_call(SYS_rt_sigprocmask, SIG_SETMASK, &before_, nullptr, sizeof before_);
}

}  // namespace poolalloc
