#include "cli/support/waiter.hpp"

#include <poll.h>
#include <sys/signalfd.h>

#include <algorithm>
#include <cmath>
#include <ctime>

namespace poolalloc::cli {

double steady_time() {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC, &now);
  return static_cast<double>(now.tv_sec) + static_cast<double>(now.tv_nsec) / 1e9;
}

Waiter::Waiter() {
  sigset_t caught;
  sigemptyset(&caught);
  for (const int number : {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGWINCH}) {
    struct sigaction action {};
    sigaction(number, nullptr, &action);
    if (action.sa_handler != SIG_IGN) sigaddset(&caught, number);  // as under nohup
  }
  signals_ = Descriptor(signalfd(-1, &caught, SFD_CLOEXEC));
  sigprocmask(SIG_BLOCK, signals_ ? &caught : nullptr, &before_);
}

Waiter::~Waiter() { sigprocmask(SIG_SETMASK, &before_, nullptr); }

Waiter::Event Waiter::wait_until(double time, int input) {
  pollfd sources[] = {{signals_.get(), POLLIN, 0}, {input, POLLIN, 0}};
  do {
    const double seconds = std::clamp(time - steady_time(), 0.0, 3600.0);
    poll(sources, 2, static_cast<int>(std::ceil(seconds * 1000)));
    signalfd_siginfo signal{};
    if (sources[0].revents != 0 && read(signals_.get(), &signal, sizeof signal) > 0) {
      if (signal.ssi_signo == SIGWINCH) return Event::kResize;
      if (signal.ssi_signo == SIGTSTP) return Event::kSuspend;
      quit_signal_ = static_cast<int>(signal.ssi_signo);
      return Event::kQuit;
    }
    if (sources[1].revents != 0) return Event::kInput;
  } while (steady_time() < time);
  return Event::kTime;
}

}  // namespace poolalloc::cli
