// Finds a run of free pages in a region: the tightest among the lowest few that are long enough.
// Looking low first is what keeps full chunks full and lets the others drain.
#pragma once

#include "heap/fit_bounds.hpp"
#include "heap/geometry.hpp"

namespace poolalloc::heap {

struct Region;

inline constexpr size_t kMaxRunPages = 128 * kMiB / kPageBytes;
inline constexpr size_t kNoRun = SIZE_MAX;

// A chunk's bound covers the runs that start in it or pass through, counted from there on.
using ChunkBounds = FitBounds<kRegionBytes / kChunkBytes, 16, Fit::kIdleTiles>;

// These require the page heap's lock.

// Sets `first` to the run's first page or to kNoRun, and returns the region's bound.
uint16_t find_pages(Region& region, size_t pages, Fit fit, size_t& first);

// Call after pages in the chunks [first, last] have become free or idle.
void forget_bounds(Region& region, size_t first, size_t last);

}  // namespace poolalloc::heap
