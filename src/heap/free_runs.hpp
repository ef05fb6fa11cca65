// The free runs of a page heap, indexed by length.
#pragma once

#include "base/list.hpp"
#include "heap/span.hpp"

namespace poolalloc::heap {

// A run is warm if one of its end pages is still resident. Reusing those costs no page faults, so
// they are indexed apart and tried first.
class FreeRuns {
 public:
  // Makes the pages a free run. Their neighbours are not free.
  void insert(uintptr_t start, size_t pages);
  void remove(Span& run);

  // About the shortest run of at least `pages`, or null.
  Span* find_warm(size_t pages);
  Span* find_cold(size_t pages) const { return find(kBins, pages); }

  size_t count() const { return count_; }

  // `visit` may remove the run that it is given, and insert shorter ones.
  template <typename Visit>
  void for_each(Visit&& visit) const {
    for (const List<Span>& list : lists_) {
      for (Span* run = list.front(); run != nullptr;) {
        Span* next = run->next;
        visit(*run);
        run = next;
      }
    }
  }

 private:
  static constexpr size_t kBins = 128;

  Span* find(size_t first_list, size_t pages) const;

  size_t count_ = 0;
  uint64_t occupied_[2 * kBins / 64] = {};  // a one for each list that is not empty
  List<Span> lists_[2 * kBins];             // warm, then cold
};

}  // namespace poolalloc::heap
