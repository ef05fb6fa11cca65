#include "heap/free_runs.hpp"

#include "heap/page_map.hpp"

namespace poolalloc::heap {
namespace {

// How many runs of nearly the right length to look at before taking a longer one.
constexpr int kPatience = 8;

// Exact below 64 pages, then four bins to each doubling; the last takes all the rest.
size_t bin_for(size_t pages) {
  if (pages < 64) return pages;
  const size_t shift = std::bit_width(pages) - 3;
  return std::min<size_t>(64 + (shift - 4) * 4 + (pages >> shift) % 4, 127);
}

bool is_backed(uintptr_t page) { return (chunk_at(page).backed & page_bit(page)) != 0; }

bool is_warm(const Span& run) { return is_backed(run.start) || is_backed(run.end() - kPageBytes); }

}  // namespace

void FreeRuns::insert(uintptr_t start, size_t pages) {
  Span& run = span_at(start);
  run.start = start;
  run.pages = pages;
  run.state = Span::State::kFree;
  run.bin = bin_for(pages) + (is_warm(run) ? 0 : kBins);
  span_at(run.end() - kPageBytes).first = &run;
  lists_[run.bin].push_front(&run);
  occupied_[run.bin / 64] |= uint64_t{1} << (run.bin % 64);
  ++count_;
}

void FreeRuns::remove(Span& run) {
  run.state = Span::State::kNone;
  lists_[run.bin].remove(&run);
  if (lists_[run.bin].empty()) occupied_[run.bin / 64] &= ~(uint64_t{1} << (run.bin % 64));
  --count_;
}

Span* FreeRuns::find_warm(size_t pages) {
  // Purging works on chunks and does not know the runs, so a run learns here that it went cold.
  Span* run = nullptr;
  while ((run = find(0, pages)) != nullptr && !is_warm(*run)) {
    remove(*run);
    insert(run->start, run->pages);
  }
  return run;
}

Span* FreeRuns::find(size_t first_list, size_t pages) const {
  size_t list = first_list + bin_for(pages);
  Span* run = lists_[list].front();
  for (int tries = 0; run != nullptr && tries < kPatience; run = run->next, ++tries) {
    if (run->pages >= pages) return run;
  }
  for (++list; list < first_list + kBins; list = align_down(list, 64) + 64) {
    if (const uint64_t longer = occupied_[list / 64] >> (list % 64)) {
      return lists_[list + std::countr_zero(longer)].front();
    }
  }
  return nullptr;
}

}  // namespace poolalloc::heap
