// Allocation and release. page_heap_purge.cpp has the rest of PageHeap.
#include "heap/page_heap.hpp"

#include <utility>

#include "heap/address_space.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kLargestStep = 64 * kMiB;
constexpr ptrdiff_t kMaxAdviceChanges = 2048;

size_t count_unbacked(uintptr_t start, size_t pages) {
  size_t count = 0;
  for_each_chunk(start, pages, [&](const Chunk& chunk, uint64_t mask) {
    if ((mask & ~chunk.backed) != 0) count += std::popcount(mask & ~chunk.backed);
  });
  return count;
}

struct Place {
  uintptr_t start;
  size_t pages;
  size_t unbacked_pages;
};

// The low end of the run, unless the high end needs fewer page faults.
Place choose_place(const Span& run, size_t pages, size_t alignment) {
  const uintptr_t low = align_up(run.start, alignment);
  const size_t low_cost = count_unbacked(low, pages);
  if (low_cost == 0) return {low, pages, 0};
  const uintptr_t high = align_down(run.end() - pages * kPageBytes, alignment);
  const size_t high_cost = count_unbacked(high, pages);
  return high_cost < low_cost ? Place{high, pages, high_cost} : Place{low, pages, low_cost};
}

// A multiple of `single`, which grows the heap only if that would.
Place widen(const Span& run, Place single, size_t multiple) {
  for (size_t times = std::min(multiple, run.pages / single.pages); times > 1; times /= 2) {
    const Place wide = choose_place(run, times * single.pages, kPageBytes);
    if (wide.unbacked_pages == 0 || single.unbacked_pages != 0) return wide;
  }
  return single;
}

bool is_fresh(const Chunk& chunk) { return chunk.backed == 0; }
bool is_huge(const Chunk& chunk) { return chunk.advice == Chunk::Advice::kHugePage; }

}  // namespace

size_t growth_allowance() { return std::max(kChunkBytes, usage.resident() / 64); }

bool PageHeap::reserve() {
  const Guard guard(lock_);
  return grow(1);
}

Span* PageHeap::allocate(const PageRequest& request) {
  Span* span = nullptr;
  bool must_wait = false;
  bool will_fault = false;
  {
    const Guard guard(lock_);
    if (small_heap_end_ != 0) [[unlikely]] {
      note_growth(excess(request.pages * kPageBytes, idle_bytes()));
      if (huge_pages_active()) leave_small_pages();
    }
    Span* run = find_run(request.pages + request.alignment / kPageBytes - 1, request.growth);
    if (run == nullptr) return nullptr;
    Place place = choose_place(*run, request.pages, request.alignment);
    if (place.unbacked_pages != 0 && request.growth != Growth::kAny &&
        (request.growth == Growth::kNone ||
         allowance_used_ + place.unbacked_pages * kPageBytes > growth_allowance())) {
      return nullptr;
    }
    if (request.multiple > 1) place = widen(*run, place, request.multiple);
    if (request.growth == Growth::kAny && place.unbacked_pages != 0) allowance_used_ = 0;
    must_wait = take(*run, place.start, place.pages, request.filling);
    will_fault = place.unbacked_pages != 0 && !is_huge(chunk_at(place.start));
    span = &span_at(place.start);
    span->start = place.start;
    span->pages = place.pages;
    span->state = Span::State::kLarge;
  }
  if (must_wait) await_purge();
  if (will_fault && request.prefault && os::page_size() <= kPageBytes) {
    os::prefault(span->start, span->bytes());
  }
  return span;
}

void PageHeap::release(Span& span, bool purged) {
  const Guard guard(lock_);
  span.state = Span::State::kNone;
  give_back(span.start, span.pages, purged);
}

bool PageHeap::resize(Span& span, size_t pages) {
  bool must_wait = false;
  {
    const Guard guard(lock_);
    if (pages < span.pages) {
      give_back(span.start + pages * kPageBytes, span.pages - pages, false);
    } else if (pages > span.pages) {
      if (!is_free(span.end()) || span_at(span.end()).pages < pages - span.pages) return false;
      must_wait = take(span_at(span.end()), span.end(), pages - span.pages, Filling::kDense);
    }
    span.pages = pages;
  }
  if (must_wait) await_purge();
  return true;
}

size_t PageHeap::free_run_count() {
  const Guard guard(lock_);
  return runs_.count();
}

Chunk* PageHeap::own_chunk(uintptr_t address) const {
  Chunk* chunk = find_chunk(address);
  return chunk != nullptr && chunk->owner.get() == this ? chunk : nullptr;
}

bool PageHeap::is_free(uintptr_t page) const {
  const Chunk* chunk = own_chunk(page);
  return chunk != nullptr && (chunk->free & page_bit(page)) != 0;
}

Span* PageHeap::find_run(size_t pages, Growth growth) {
  if (Span* run = runs_.find_warm(pages)) return run;
  if (growth == Growth::kNone) return nullptr;
  if (Span* run = runs_.find_cold(pages)) return run;
  if (growth != Growth::kAny || !grow(pages)) return nullptr;
  // The new run is at the front of its list, so one of these finds it.
  Span* run = runs_.find_warm(pages);
  return run != nullptr ? run : runs_.find_cold(pages);
}

bool PageHeap::grow(size_t pages) {
  const size_t needed = align_up(pages * kPageBytes, kChunkBytes);
  size_t bytes =
      std::max(needed, std::min(align_down(mapped_bytes_ / 2, kChunkBytes), kLargestStep));
  uintptr_t start = map_chunks(bytes, node());
  if (start == 0 && bytes > needed) {
    bytes = needed;
    start = map_chunks(bytes, node());
  }
  if (start == 0) return false;
  mapped_bytes_ += bytes;

  // Most chunks will keep this advice, and need no call of their own.
  const bool huge = huge_pages_active();
  os::advise_huge(start, bytes, huge);
  if (heap_is_small()) small_heap_end_ = start + bytes;
  for_each_chunk(start, bytes / kPageBytes, [&](Chunk& chunk, uint64_t) {
    chunk.free = kWholeChunk;
    chunk.backed = chunk.aged[0] = chunk.aged[1] = 0;
    chunk.dirty.set(0);
    chunk.advice = huge ? Chunk::Advice::kHugePage : Chunk::Advice::kSmallPages;
    chunk.owner.set(this);
  });
  for (const Chunk* neighbour : {own_chunk(start - 1), own_chunk(start + bytes)}) {
    if (neighbour != nullptr && is_huge(*neighbour) != huge) ++advice_changes_;
  }
  coalesce(start, bytes / kPageBytes);
  return true;
}

// A chunk that has small pages cannot get a huge one, which costs less than its share of their
// faults. So the untouched end of the last such chunk leaves the heap: neither free nor in use.
void PageHeap::leave_small_pages() {
  const uintptr_t end = std::exchange(small_heap_end_, 0);
  if (!is_free(end - kPageBytes) || is_free(end)) return;
  Chunk& chunk = chunk_at(end - kPageBytes);
  const size_t pages = std::countl_zero(chunk.backed);
  if (pages == 0 || is_fresh(chunk)) return;
  Span& run = *span_at(end - kPageBytes).first;
  runs_.remove(run);
  if (run.pages > pages) runs_.insert(run.start, run.pages - pages);
  const uint64_t mask = bit_range(kChunkPages - pages, pages);
  chunk.free &= ~mask;
  chunk.backed |= mask;
  if (&chunk == purge_.chunk) purge_.pages &= ~mask;
  mapped_bytes_ -= pages * kPageBytes;
}

// Cuts pages out of a free run. Returns true if some of them are being purged.
bool PageHeap::take(Span& run, uintptr_t start, size_t pages, Filling filling) {
  const uintptr_t run_start = run.start;
  const uintptr_t run_end = run.end();
  const uintptr_t end = start + pages * kPageBytes;
  runs_.remove(run);

  bool being_purged = false;
  size_t new_pages = 0;
  if (count_unbacked(start, pages) != 0) open_fresh_chunks(start, pages, filling);
  for_each_chunk(start, pages, [&](Chunk& chunk, uint64_t mask) {
    chunk.free &= ~mask;
    chunk.aged[0] &= ~mask;
    chunk.aged[1] &= ~mask;
    if ((mask & ~chunk.backed) != 0) {
      // The first touch of a huge page brings in the whole chunk.
      const uint64_t added = is_fresh(chunk) && is_huge(chunk) ? kWholeChunk : mask & ~chunk.backed;
      new_pages += std::popcount(added);
      chunk.backed |= added;
      if (chunk.idle() != 0) list(chunk);
      if (chunk.free == 0 && chunk.advice == Chunk::Advice::kBroken && filling == Filling::kDense) {
        advise(chunk.start, kChunkBytes, Chunk::Advice::kHugePage);
      }
    }
    if (&chunk == purge_.chunk && (purge_.pages & mask) != 0) {
      purge_.pages &= ~mask;
      being_purged = true;
    }
  });
  used_pages_.add(pages);
  idle_pages_.set(idle_pages_.get() + new_pages - pages);
  if (new_pages != 0) {
    allowance_used_ += new_pages * kPageBytes;
    usage.grew(new_pages * kPageBytes);
  }

  if (start != run_start) runs_.insert(run_start, (start - run_start) / kPageBytes);
  if (end != run_end) runs_.insert(end, (run_end - end) / kPageBytes);
  return being_purged;
}

// Chooses the page size for those chunks of the range that have no resident page.
void PageHeap::open_fresh_chunks(uintptr_t start, size_t pages, Filling filling) {
  size_t fresh_bytes = 0;
  for_each_chunk(start, pages, [&](const Chunk& chunk, uint64_t) {
    if (is_fresh(chunk)) fresh_bytes += kChunkBytes;
  });
  if (fresh_bytes == 0) return;
  // A small request that straddles two chunks is still a small request.
  fresh_bytes = std::min(fresh_bytes, align_up(pages * kPageBytes, kChunkBytes));
  const auto advice = deserves_huge_pages(fresh_bytes, filling) ? Chunk::Advice::kHugePage
                                                                : Chunk::Advice::kSmallPages;
  const uintptr_t end = start + pages * kPageBytes;
  for (uintptr_t at = align_down(start, kChunkBytes); at < end; at += kChunkBytes) {
    const uintptr_t first = at;
    while (at < end && is_fresh(chunk_at(at))) at += kChunkBytes;
    if (at != first) advise(first, at - first, advice);
  }
}

void PageHeap::give_back(uintptr_t start, size_t pages, bool purged) {
  for_each_chunk(start, pages, [&](Chunk& chunk, uint64_t mask) {
    chunk.free |= mask;
    if (purged) {
      chunk.backed &= ~mask;
      chunk.dirty.set(chunk.dirty.get() & ~mask);
      // So that the chunk's metadata goes too, if this was its last span.
      if (chunk.free == kWholeChunk) list(chunk);
    } else {
      chunk.dirty.set(chunk.dirty.get() | mask);
      list(chunk);
    }
  });
  used_pages_.subtract(pages);
  if (!purged) idle_pages_.add(pages);
  coalesce(start, pages);
}

void PageHeap::coalesce(uintptr_t start, size_t pages) {
  if (const uintptr_t end = start + pages * kPageBytes; is_free(end)) {
    Span& after = span_at(end);
    runs_.remove(after);
    pages += after.pages;
  }
  if (is_free(start - kPageBytes)) {
    Span& before = *span_at(start - kPageBytes).first;
    runs_.remove(before);
    start = before.start;
    pages += before.pages;
  }
  runs_.insert(start, pages);
}

// Each change of advice between neighbours splits a mapping in the kernel, and a process may have
// only some 65,000. Past our share, chunks keep the advice that they have.
void PageHeap::advise(uintptr_t start, size_t bytes, Chunk::Advice advice) {
  const bool huge = advice == Chunk::Advice::kHugePage;
  bool differs = false;
  ptrdiff_t added = 0;
  for (uintptr_t at = start; at <= start + bytes; at += kChunkBytes) {
    const Chunk* left = own_chunk(at - 1);
    const Chunk* right = own_chunk(at);
    const bool right_inside = at != start + bytes;
    if (right_inside && is_huge(*right) != huge) differs = true;
    if (left == nullptr || right == nullptr) continue;
    if (is_huge(*left) != is_huge(*right)) --added;
    if ((at == start ? is_huge(*left) : huge) != (right_inside ? huge : is_huge(*right))) ++added;
  }
  if (added > 0 && advice_changes_ + added > kMaxAdviceChanges) return;
  advice_changes_ += added;
  if (differs) os::advise_huge(start, bytes, huge);
  for (uintptr_t at = start; at < start + bytes; at += kChunkBytes) chunk_at(at).advice = advice;
}

void PageHeap::list(Chunk& chunk) {
  if (chunk.listed) return;
  chunk.listed = true;
  idle_chunks_.push_back(&chunk);
  ++listed_chunks_;
}

void PageHeap::unlist(Chunk& chunk) {
  if (!chunk.listed) return;
  chunk.listed = false;
  idle_chunks_.remove(&chunk);
  --listed_chunks_;
}

const char* PageHeap::verify() {
  const Guard guard(lock_);
  const char* fault = nullptr;
  size_t free_pages = 0;
  size_t idle_pages = 0;
  runs_.for_each([&](const Span& run) {
    if (run.state != Span::State::kFree || &span_at(run.start) != &run ||
        span_at(run.end() - kPageBytes).first != &run) {
      fault = "a free run is mislabelled";
    }
    if (is_free(run.start - kPageBytes) || is_free(run.end())) fault = "free runs touch";
    for_each_chunk(run.start, run.pages, [&](const Chunk& chunk, uint64_t mask) {
      if (chunk.owner.get() != this || (mask & ~chunk.free) != 0) fault = "a free page is in use";
      if ((~chunk.free & ~chunk.backed) != 0) fault = "a page in use is not counted as resident";
      idle_pages += std::popcount(mask & chunk.backed);
    });
    free_pages += run.pages;
  });
  if (idle_pages != idle_pages_.get()) fault = "idle pages are miscounted";
  if ((free_pages + used_pages_.get()) * kPageBytes != mapped_bytes_) fault = "pages were lost";
  return fault;
}

}  // namespace poolalloc::heap
