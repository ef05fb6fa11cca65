// Rare code: see preload/rare_code.ld.
#include "thread/abort.hpp"

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <csignal>
#include <cstdlib>

#include "base/blocked_signals.hpp"
#include "base/system_call.hpp"
#include "os/file.hpp"
#include "os/process.hpp"

namespace poolalloc::thread {
namespace {

// Every thread of the program's may be blocking the signal.
constexpr os::Nanoseconds kTimeToTakeSignal = 2 * os::kSecond;
// The same without a handler, for which only the message is worth waiting.
constexpr os::Nanoseconds kTimeToPrint = 100 * os::kMillisecond;
// The handler may allocate, and so wait for a Lock that we hold.
constexpr os::Nanoseconds kTimeToReport = 30 * os::kSecond;

constexpr unsigned long kHasRestorer = 0x04000000;

// The kernel's struct sigaction.
struct Action {
  void (*handler)(int) = nullptr;  // SIG_DFL
  unsigned long flags = 0;
  void (*restorer)() = nullptr;
  SignalSet mask = 0;
};

constinit Action program_action;
constinit std::atomic<bool> signal_taken{false};

constinit char message[256] = {};
constinit size_t message_length = 0;

int keep_message(void* /*context*/, std::string_view piece) {
  const size_t length = std::min(piece.size(), sizeof message - message_length);
  std::copy_n(piece.data(), length, message + message_length);
  message_length += length;
  return 0;
}

bool print_message(int descriptor) {
  Text text(descriptor);
  text << std::string_view(message, message_length);
  return text.flush() == 0;
}

void exchange_action(const Action* next, Action* before = nullptr) {
  system_call(SYS_rt_sigaction, SIGABRT, next, before, sizeof(SignalSet));
}

// Were the program's handler to get our signal itself, the program would go on if it returned.
void abort_here(int /*signal*/) {
  if (!signal_taken.exchange(true)) print_message(STDERR_FILENO);
  {
    const Permit permit(Permit::kDemanded);
    exchange_action(&program_action);
  }
  std::abort();
}

void sleep_through(os::Nanoseconds time) {
  const os::Nanoseconds start = os::monotonic_time();
  while (os::monotonic_time() - start < time) os::sleep_for(time / 8);
}

// Our thread may have no standard error, and a socket cannot be opened anew. A file that is gets an
// offset of its own, so the next writer may overwrite the message: that is a last resort.
bool print_through_proc(bool to_a_file_too) {
  const os::File reopened("/proc/self/fd/2", O_WRONLY | O_APPEND | O_NONBLOCK);
  return reopened.error() == 0 &&
         (to_a_file_too || system_call(SYS_lseek, reopened.descriptor(), 0, SEEK_CUR) < 0) &&
         print_message(reopened.descriptor());
}

// Returns if that has not ended the process in time.
void relay_to_program(bool handled) {
  // Some versions of abort do not unblock the signal until they have removed the handler.
  Action relay = {abort_here, program_action.flags | SA_NODEFER, program_action.restorer};
  // The kernel insists on a restorer, though our handler never returns.
  if (!handled) relay = {abort_here, SA_NODEFER | kHasRestorer, std::abort};
  exchange_action(&relay);
  system_call(SYS_kill, system_call(SYS_getpid), SIGABRT);
  sleep_through(handled ? kTimeToTakeSignal : kTimeToPrint);
  if (signal_taken.exchange(true)) {
    sleep_through(kTimeToReport);
  } else if (!print_through_proc(true)) {
    print_message(STDERR_FILENO);
  }
}

[[noreturn]] void abort_through_signal() {
  const Permit permit(Permit::kDemanded);
  exchange_action(nullptr, &program_action);
  const bool handled = program_action.handler != SIG_DFL && program_action.handler != SIG_IGN;
  // A program that waits for all signals would take ours for its cue to exit in good order.
  if (handled || !print_through_proc(false)) relay_to_program(handled);
  const Action fatal;
  exchange_action(&fatal);
  const SignalSet just_abort = signal_bit(SIGABRT);
  system_call(SYS_rt_sigprocmask, SIG_UNBLOCK, &just_abort, nullptr, sizeof just_abort);
  system_call(SYS_tgkill, system_call(SYS_getpid), system_call(SYS_gettid), SIGABRT);
  // Process 1 is immune to it, but not to a fault.
  __builtin_trap();
}

}  // namespace

constinit const Ending abort_through_program = {keep_message, abort_through_signal};

}  // namespace poolalloc::thread
