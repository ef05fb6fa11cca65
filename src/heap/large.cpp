// Rare code: see preload/rare_code.ld.
#include "heap/large.hpp"

#include "heap/direct.hpp"

namespace poolalloc::heap {

Span* unmake_large_block(void* block, Block& freed) {
  Span* span = find_run(block);
  if (span == nullptr) {
    if (!free_direct(address_of(block), freed)) report_bad_pointer(block);
    return nullptr;
  }
  span->state.set(Span::State::kCached);
  freed = {span->block(), span->usable, span->note};
  return span;
}

void keep_as_spare(Span& span) {
  Domain& domain = domain_at(span.start);
  domain.large_bytes.fetch_sub(span.usable, std::memory_order_relaxed);
  span.state.set(Span::State::kNone);
  domain.spare.keep(span.start, span.pages, span.first_usable);
}

// No cache takes it afterwards. Runs of the new size would pile up there, and stand in the way of
// the next block that grows.
bool resize_run(Span& span, size_t bytes) {
  const size_t usable = usable_bytes(bytes, kMinAlignment);
  if (usable >= kMaxRunPages * kPageBytes) return false;
  const size_t pages = pages_for(usable, kMinAlignment);
  PageHeap& heap = *region_at(span.start).owner;
  Spare& spare = heap.domain().spare;
  if (pages < span.pages) {
    spare.keep(span.start + pages * kPageBytes, span.pages - pages, 0);
  } else if (span.usable <= kMaxSmallBytes || !spare.take_at(span.end(), pages - span.pages)) {
    if (spare.overlaps(span.start, pages * kPageBytes)) spare.drop();
    if (pages != span.pages && !heap.take_at(span.end(), pages - span.pages)) return false;
    touch(span.start, pages * kPageBytes);
  }
  heap.domain().large_bytes.fetch_add(usable - span.usable, std::memory_order_relaxed);
  span.pages = pages;
  span.usable = usable;
  span.requested = bytes;
  span.filled = false;
  span.size_class.set(0);
  return true;
}

void set_note(void* block, void* note) {
  if (Span* span = find_span(address_of(block))) {
    span->note = note;
  } else {
    set_direct_note(address_of(block), note);
  }
}

}  // namespace poolalloc::heap
