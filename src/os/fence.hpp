// Fences that one thread imposes on the others, so that their fast paths need none. They fail
// if the kernel refuses them, and once the program is confined, unless there is no other thread.
#pragma once

#include <cstdint>

namespace poolalloc::os {

// Registers the process with the kernel. The fences do so themselves if they must, but it takes
// microseconds while there is one thread and many milliseconds afterwards.
void prepare_fences();

// Aborts any restartable sequence in progress on `cpu`, and runs a memory barrier there.
[[nodiscard]] bool fence_cpu(uint32_t cpu);

// The same on every CPU, in one call.
[[nodiscard]] bool fence_cpus();

// Runs a memory barrier in every thread.
[[nodiscard]] bool fence_threads();

}  // namespace poolalloc::os
