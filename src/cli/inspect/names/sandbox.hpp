// Takes all rights from a forked child, before it parses what it must not trust.
#pragma once

#include <cstddef>
#include <initializer_list>

namespace poolalloc::cli {

// Afterwards it can compute, take `bytes` more of address space, and use the descriptors that it
// keeps or is sent. It can open nothing, and signal, trace or start no process. It dies with its
// parent. False if the kernel cannot see to that.
bool enter_sandbox(std::initializer_list<int> kept, size_t bytes, unsigned cpu_seconds);

}  // namespace poolalloc::cli
