// Whether the program has threads of its own. glibc's flag also counts a hosted thread of ours, and
// the threads of a process that this one was forked from.
#pragma once

namespace poolalloc::thread {

bool program_has_threads();

// The program's calls reach our replacements of pthread_create and of the functions that change
// ids.
void note_hooks();
bool has_hooks();

void note_program_thread();
void note_hosted_thread();
void forget_program_threads();  // in the child of a fork

}  // namespace poolalloc::thread
