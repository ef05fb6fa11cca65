// The epoch cycle: what ages, what is dropped and what goes back to the kernel.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::reclaim {

// Runs one epoch now. Returns true if a later one will have something to do.
bool run_epoch();

// Epochs completed.
uint64_t epochs();

// Empties every cache and returns every free page. Returns the bytes given back.
size_t release_all();

// The soft limit in force, or 0.
size_t memory_limit();
void set_memory_limit(size_t bytes);

bool thread_running();

}  // namespace poolalloc::reclaim
