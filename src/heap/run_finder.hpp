// Finds a run of free pages in a region: the tightest among the lowest few that are long enough.
// Looking low first is what keeps full chunks full and lets the others drain.
#pragma once

#include <algorithm>

#include "heap/geometry.hpp"

namespace poolalloc::heap {

struct Region;

inline constexpr size_t kMaxRunPages = 128 * kMiB / kPageBytes;

// For each chunk, each group of chunks and each kind of search, this keeps a length from which on
// the search is known to fail there. Taking pages leaves that true, freeing pages forgets it, and
// a search that fails learns it. So no chunk is searched in vain twice for the same request.
//
// All zero bits know that nothing is free. The page heap's lock guards it.
class RunFinder {
 public:
  static constexpr size_t kNone = SIZE_MAX;

  // Returns the first page, or kNone. With `idle`, all the pages are resident. With `tiled`, the
  // first one starts a tile.
  size_t find(const Region& region, size_t pages, bool idle, bool tiled);

  // Call after pages in the chunks [first, last] have become free or idle.
  void forget(const Region& region, size_t first, size_t last);

  // For checks: false only if a search would not look at the chunk.
  bool may_fit(size_t chunk, size_t pages, bool idle, bool tiled) const {
    const size_t kind = kind_of(idle, tiled);
    return std::min(chunks_[chunk].longest[kind], groups_[chunk / kGroup].longest[kind]) >= pages;
  }

 private:
  static constexpr size_t kGroup = 16;
  static constexpr size_t kChunks = kRegionBytes / kChunkBytes;

  struct alignas(8) Bounds {
    uint16_t longest[4];  // no run that starts here, or passes through, has more pages from here on
  };

  static constexpr size_t kind_of(bool idle, bool tiled) {
    return (idle ? 2 : 0) + (tiled ? 1 : 0);
  }

  Bounds groups_[kChunks / kGroup];
  Bounds chunks_[kChunks];
};

}  // namespace poolalloc::heap
