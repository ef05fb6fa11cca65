// A new thread inherits the policy, niceness and CPU mask of its creator, and ours is created by
// whichever thread happens to be in malloc.
#pragma once

namespace poolalloc::thread {

// Notes how the process was started. Call once, at load.
void remember_scheduling();

// The program itself has set a thread's CPUs, or its policy. So no filter kills for that.
void note_affinity_call();
void note_policy_call();

// Gives a new thread the CPUs and the policy that the process started with, though never a
// real-time one, and the main thread's niceness. False if its policy or niceness is then still
// peculiar to its creator: it could starve while it holds a lock, or starve others.
bool reset_scheduling(long thread);

}  // namespace poolalloc::thread
