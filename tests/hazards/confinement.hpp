// Ways for a case to restrict its own process. Each skips the case where the system forbids it.
#pragma once

#include <cstddef>
#include <initializer_list>

namespace poolalloc::hazards {

// From now on, also after exec, these system calls do nothing and fail with `error`. An error of 0
// makes them claim success. The library does not see this filter arrive, nor the next one.
void refuse_calls(std::initializer_list<long> numbers, int error);

// For the calling thread, and those that it starts.
void kill_for_calls(std::initializer_list<long> numbers);

// Any system call but the mmap family, futex, getrandom, the clock, write, exit and `also` fails
// the case, on any thread. The second bypasses libc.
void allow_only_memory_calls(std::initializer_list<long> also);
void allow_only_memory_calls_unannounced(std::initializer_list<long> also);

// Covers a folder with an empty one, in a mount namespace of this process's own.
void hide_folder(const char* path);

constexpr unsigned kNobody = 65534;

void drop_capabilities();
// Capabilities belong to one thread. glibc repeats each change of ids on all threads, and aborts
// if one of them is refused what another was granted.
void change_ids_with_capabilities_kept();
void require_root();
void require_changing_ids();
void require_user_namespaces();

// Set the calling thread's CPU mask. The first returns the `index`th of the CPUs that the kernel
// permits, counted from the highest and wrapping around. Behind the service's filter they do
// nothing.
int pin_to_cpu(size_t index);
void unpin();

}  // namespace poolalloc::hazards
