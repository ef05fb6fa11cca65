// The calling thread's stack of return addresses.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace poolalloc::profile {

// Fills `frames`, innermost first, and returns how many there are. Leaves out the frames of
// libpoolalloc's shared libraries. Needs no frame pointers, and stops at code that has no unwind
// table.
//
// backtrace() cannot do this job inside malloc. It loads libgcc on first use, and libgcc calls
// malloc while it holds the lock that unwinding needs once a JIT compiler has registered frames.
size_t capture_stack(std::span<uintptr_t> frames);

}  // namespace poolalloc::profile
