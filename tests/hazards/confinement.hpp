// Ways for a case to restrict its own process. Each skips the case where the system forbids it.
#pragma once

#include <cstddef>
#include <initializer_list>

namespace poolalloc::hazards {

// From now on, also after exec, these system calls do nothing and fail with `error`. An error of 0
// makes them claim success.
void refuse_calls(std::initializer_list<long> numbers, int error);

// Any system call but the mmap family, futex, getrandom, the clock, write, exit and `also` fails
// the case, on any thread.
void allow_only_memory_calls(std::initializer_list<long> also);

// Covers a folder with an empty one, in a mount namespace of this process's own.
void hide_folder(const char* path);

void require_root();
void require_user_namespaces();

// Set the calling thread's CPU mask. The first returns the `index`th of the CPUs that the kernel
// permits, counted from the highest and wrapping around.
int pin_to_cpu(size_t index);
void unpin();

}  // namespace poolalloc::hazards
