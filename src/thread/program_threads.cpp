#include "thread/program_threads.hpp"

#include "base/relaxed.hpp"
#include "os/process.hpp"

namespace poolalloc::thread {
namespace {

constinit Relaxed<bool> hooked;
constinit Relaxed<bool> seen;
constinit Relaxed<bool> ever_hosted;
constinit Relaxed<bool> forked;

}  // namespace

bool program_has_threads() {
  if (seen.get()) return true;
  // The hooks miss the threads that glibc starts by itself, so its flag counts where it can.
  if (os::libc_has_threads() && !ever_hosted.get() && !(forked.get() && hooked.get()))
    seen.set(true);
  return seen.get();
}

void note_hooks() { hooked.set(true); }
bool has_hooks() { return hooked.get(); }

void note_program_thread() {
  if (!seen.get()) seen.set(true);
}

void note_hosted_thread() {
  program_has_threads();  // the last look at glibc's flag
  ever_hosted.set(true);
}

void forget_program_threads() {
  forked.set(true);
  seen.set(false);
}

}  // namespace poolalloc::thread
