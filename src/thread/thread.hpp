// The one thread that the library may add to a process. This layer knows how to start it, and to
// keep it out of the program's way. What it does, and when it is wanted, is up to the reclaimer.
//
// It is a bare thread, of which glibc knows nothing. It is a hosted one, from pthread_create, only
// to run the program's code, and where the process could give up rights without our seeing it.
#pragma once

#include <cstdint>

#include "os/process.hpp"

namespace poolalloc::thread {

// Runs until should_stop(), which it must ask often: a call of the program's may be waiting. It is
// run anew each time that the thread is replaced. Unless `hosted`, it may call nothing of the
// program's, and of libc's only the string functions.
using Body = void (*)(bool hosted);

// Call once, on the main thread. `in_loader` tells whether the dynamic loader called malloc.
void set_up(bool (*in_loader)() = nullptr);
void reset_after_fork();

enum class After : uint8_t { kAllocation, kFree };

// Starts the thread, unless it is running or cannot be had just now. So call it for as long as the
// thread is wanted. Safe inside malloc, with no Lock held.
void start(Body body, After call);
// The same for a hosted thread, which replaces a bare one. Not from inside malloc.
void start_hosted(Body body);
// False if start() would certainly do nothing. Cheap.
bool could_start();

bool running();
// If so, glibc repeats changes of id in it.
bool is_hosted();

// For the body. A sleep ends early on a stop, on a wake() since the last one ended, or by chance.
bool should_stop();
void sleep(os::Nanoseconds limit = os::kForever);

// Safe anywhere. It usually costs a system call.
void wake();

}  // namespace poolalloc::thread
