#include "heap/run_cache.hpp"

#include <utility>

namespace poolalloc::heap {

Span* RunCache::take(size_t pages) {
  if (pages > kMaxRunPages || bytes() < pages * kPageBytes) return nullptr;
  const Guard guard(lock_);
  Span* run = runs_[pages - 1].front();
  if (run == nullptr) return nullptr;
  runs_[pages - 1].remove(run);
  bytes_.subtract(run->bytes());
  run->state = Span::State::kLarge;
  return run;
}

bool RunCache::put(Span& run) {
  const auto fits = [&] { return bytes() + run.bytes() <= kMaxBytes; };
  if (run.pages > kMaxRunPages || !fits()) return false;
  const Guard guard(lock_);
  if (!fits()) return false;
  run.state = Span::State::kCached;
  runs_[run.pages - 1].push_front(&run);
  bytes_.add(run.bytes());
  return true;
}

void RunCache::empty_into(PageHeap& pages) {
  if (bytes() == 0) return;
  List<Span> taken[kMaxRunPages];
  {
    const Guard guard(lock_);
    std::swap(taken, runs_);
    bytes_.set(0);
  }
  for (List<Span>& list : taken) {
    while (Span* run = list.front()) {
      list.remove(run);
      pages.release(*run);
    }
  }
}

}  // namespace poolalloc::heap
