// Which private cache a CPU has.
#pragma once

#include "cache/private_cache.hpp"

namespace poolalloc::cache {

// Opens the cache of the CPU that the caller is on, and makes one if need be. Returns null rather
// than wait while its lists are being taken, or if memory has run out.
PrivateCache* open_cpu_cache(uint32_t cpu);

}  // namespace poolalloc::cache
