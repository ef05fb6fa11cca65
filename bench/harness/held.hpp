// The memory that the kernel holds for a process, which is what its cgroup is charged for. The
// resident size says too little: unmapping part of a huge page lowers it, yet frees nothing. That
// part is called hidden here. Nothing in this file calls malloc.
#pragma once

#include <unistd.h>

namespace poolalloc::bench {

// Anonymous memory, resident or hidden.
double held_mib(pid_t process = getpid());

// Whether held_mib can look up the process's own page frames, which takes root. If not, it counts
// all that the machine has hidden since this program started, so nothing else may run.
bool held_is_per_process();

// The same for a process and its descendants together, with each page counted once. Without root
// it is their proportional sizes, plus what the machine has hidden.
double family_held_mib(pid_t ancestor = getpid());

// The part of the process's anonymous memory that is mapped as huge pages.
double huge_mib();

// What all processes have hidden since this program started. Cheap enough to call beside a timed
// run.
double newly_hidden_mib();

// These two include the pages of files. The peak is the kernel's own mark, or the resident and the
// hidden memory at a call of held_mib, if that was more.
double resident_mib(pid_t process = getpid());
double peak_held_mib();

}  // namespace poolalloc::bench
