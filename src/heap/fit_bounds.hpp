// Remembers where a search for pages would fail, so that no place is searched in vain twice.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <iterator>

namespace poolalloc::heap {

// The kinds of search. The pages are free, or resident too; the first may have to start a tile.
enum class Fit : uint8_t { kFree, kFreeTiles, kIdle, kIdleTiles, kUnmapped };

inline constexpr uint16_t kUnknownBound = UINT16_MAX;

// For each place, each group of places and each kind of search, a length above which the search is
// known to fail there. Taking pages leaves that true, freeing pages forgets it, and a search that
// fails learns it. All zero bits know that nothing is free.
template <size_t kPlaces, size_t kGroup, Fit kLastKind>
class FitBounds {
 public:
  // Calls search(place) for those below `end` that may fit, lowest first. It returns what it has
  // learnt, or kUnknownBound to end the scan. The result is the same for all places together.
  template <typename Search>
  uint16_t scan(Fit fit, size_t pages, size_t end, Search search) {
    const auto kind = static_cast<size_t>(fit);
    uint16_t in_all = 0;
    for (size_t first = 0; first < end; first += kGroup) {
      Group& group = groups_[first / kGroup];
      if (group.all.longest[kind] >= pages) {
        uint16_t in_group = 0;
        for (size_t i = 0; i < std::min(kGroup, end - first); ++i) {
          uint16_t& longest = group.each[i].longest[kind];
          if (longest >= pages && (longest = search(first + i)) == kUnknownBound) return longest;
          in_group = std::max(in_group, longest);
        }
        group.all.longest[kind] = in_group;
      }
      in_all = std::max(in_all, group.all.longest[kind]);
    }
    return in_all;
  }

  void forget(size_t place) {
    Group& group = groups_[place / kGroup];
    std::ranges::fill(group.all.longest, kUnknownBound);
    group.each[place % kGroup] = group.all;
  }

  // For checks: false only if a scan would pass the place over.
  bool may_fit(size_t place, Fit fit, size_t pages) const {
    const Group& group = groups_[place / kGroup];
    const auto kind = static_cast<size_t>(fit);
    return std::min(group.all.longest[kind], group.each[place % kGroup].longest[kind]) >= pages;
  }

 private:
  struct Bounds {
    uint16_t longest[static_cast<size_t>(kLastKind) + 1];
  };
  struct Group {
    Bounds all;
    Bounds each[kGroup];
  };

  Group groups_[kPlaces / kGroup] = {};
};

}  // namespace poolalloc::heap
