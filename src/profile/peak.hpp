// The peak profile: what was live when the heap was biggest, on disk before an OOM kill can come.
#pragma once

#include <cstdint>

namespace poolalloc::profile {

// Call, with no Lock held, after the live bytes of all sites have changed by `bytes`, modulo 2^64.
// Replaces the file each time that they are a sixteenth above the last one's.
void track_peak(uint64_t bytes);

// The child's peak is its own.
void reset_peak_after_fork();

}  // namespace poolalloc::profile
