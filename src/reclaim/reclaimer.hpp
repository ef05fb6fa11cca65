// The epoch cycle: what ages, what is dropped and what goes back to the kernel.
#pragma once

#include <cstddef>
#include <cstdint>

#include "reclaim/limit.hpp"
#include "reclaim/thread.hpp"

namespace poolalloc::reclaim {

// Runs one epoch now. Returns true if a later one will have something to do.
bool run_epoch();

// Epochs completed.
uint64_t epochs();

// Empties every cache and returns every free page. Returns the bytes given back.
size_t release_all();

// Free memory in chains, spans and pages that is still resident.
size_t idle_bytes();

}  // namespace poolalloc::reclaim
