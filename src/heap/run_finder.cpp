#include "heap/run_finder.hpp"

#include "heap/region.hpp"

namespace poolalloc::heap {
namespace {

// The runs that fit among which the tightest is chosen. More gain nothing that can be measured.
constexpr size_t kLooks = 16;

template <bool kIdle>
uint64_t usable(const Region& region, size_t word) {
  return kIdle ? region.bits[word].idle() : region.bits[word].free.get();
}

// The end of the run that holds `page`, or some page of it from `enough` on.
template <bool kIdle>
size_t run_end(const Region& region, size_t page, size_t enough) {
  const size_t ones = std::countr_one(usable<kIdle>(region, page / 64) >> page % 64);
  page += ones;
  if (page % 64 != 0) return page;
  while (page < enough) {
    const Chunk& chunk = region.chunks[page / kChunkPages];
    if ((kIdle ? chunk.idle_pages : chunk.free_pages).get() == kChunkPages) {
      page = align_down(page, kChunkPages) + kChunkPages;
    } else if (const uint64_t word = usable<kIdle>(region, page / 64); ~word == 0) {
      page += 64;
    } else {
      return page + std::countr_one(word);
    }
  }
  return page;
}

// The tightest of the first few runs that fit.
struct Choice {
  size_t pages;
  size_t alignment;
  size_t looks = kLooks;  // at runs that fit, before it is settled
  size_t first = kNoRun;
  size_t length = SIZE_MAX;
};

// Returns the longest run there, as far as the choice has let it look.
template <bool kIdle>
size_t search(const Region& region, size_t chunk, Choice& choice) {
  size_t longest = 0;
  for (size_t page = chunk * kChunkPages; page < (chunk + 1) * kChunkPages;) {
    const uint64_t rest = usable<kIdle>(region, page / 64) >> page % 64;
    if (rest == 0) {
      page = align_down(page, 64) + 64;
      continue;
    }
    const size_t start = page + std::countr_zero(rest);
    const size_t first = align_up(start, choice.alignment);
    const size_t ample = first + choice.pages + kChunkPages;
    page = run_end<kIdle>(region, start, ample);
    longest = std::max(longest, minus_or_zero(page, first));
    if (page < first + choice.pages) continue;
    // The rest of a run from an earlier chunk was considered there.
    const bool whole =
        start % kChunkPages != 0 || start == 0 || usable<kIdle>(region, start / 64 - 1) >> 63 == 0;
    if (choice.first == kNoRun || (whole && page - start < choice.length)) {
      choice.first = first;
      choice.length = page - start;
    }
    if (--choice.looks == 0 || page - start == choice.pages || page >= ample) {
      choice.looks = 0;
      return kUnknownBound;
    }
  }
  return longest;
}

}  // namespace

uint16_t find_pages(Region& region, size_t pages, Fit fit, size_t& first) {
  const bool idle = fit == Fit::kIdle || fit == Fit::kIdleTiles;
  Choice choice = {pages, fit == Fit::kFreeTiles || fit == Fit::kIdleTiles ? kTilePages : 1};
  const uint16_t bound = region.bounds.scan(fit, pages, region.chunk_end.get(), [&](size_t chunk) {
    return idle ? search<true>(region, chunk, choice) : search<false>(region, chunk, choice);
  });
  first = choice.first;
  return first == kNoRun ? bound : kUnknownBound;
}

void forget_bounds(Region& region, size_t first, size_t last) {
  // Runs from earlier chunks may have grown too. Those that were long enough for any request need
  // no word.
  const size_t lowest = minus_or_zero(first, kMaxRunPages / kChunkPages + 1);
  const auto joined = [&](size_t chunk) {
    const PageBits* bits = &region.bits[chunk * kChunkWords];
    return (bits[0].free.get() & bits[-1].free.get() >> 63) != 0;
  };
  if (first > lowest && joined(first)) {
    --first;
    while (first > lowest && region.chunks[first].free_pages.get() == kChunkPages) --first;
  }
  for (size_t chunk = first; chunk <= last; ++chunk) region.bounds.forget(chunk);
}

}  // namespace poolalloc::heap
