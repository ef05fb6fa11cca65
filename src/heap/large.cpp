// Rare code: see preload/rare_code.ld.
#include "heap/large.hpp"

#include <utility>

#include "heap/direct.hpp"

namespace poolalloc::heap {
namespace {

using State = Span::State;
using Source = PageHeap::Source;

size_t pages_for(size_t usable, size_t alignment) {
  const size_t colour = alignment <= kPageBytes ? kPageBytes : 0;
  return std::max(divide_up(usable + colour, kPageBytes), kTilePages);
}

bool is_sparse(const Span& span) {
  const PageHeap* heap = region_at(span.start).owner;
  return heap == &heap->domain().sparse;
}

// Marks the block's bytes from `from` on as used, and takes the verdict's samples there.
void start_using(Domain& domain, Span& span, Evidence::Verdict verdict, size_t from) {
  touch(span.start, std::min(span.bytes(), span.usable + kPageBytes));
  span.kind = verdict.kind;
  span.sampled = verdict.samples != 0 && &domain_at(span.start) == &domain &&
                 span.requested >= from + kPageBytes;
  if (span.sampled) domain.evidence.watch(verdict, span.block(), from, span.requested);
}

void* allocate_run(Domain& domain, const LargeRequest& request, Evidence::Verdict verdict,
                   Source source) {
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  Span* span = domain.take_run(pages_for(usable, request.alignment),
                               std::max(request.alignment, kPageBytes), verdict.filled, source);
  if (span == nullptr) return nullptr;
  span->usable = usable;
  Domain& owner = domain_at(span->start);
  owner.note_large_block(usable);
  span->size_class.set(large_class_for(request));
  const bool unwanted =
      request.zeroed ? verdict.barely_used : usable > kMaxClassBytes && owner.is_piling_up();
  if (unwanted && is_sparse(*span)) purge(span->start, span->bytes());
  void* block = hand_out(*span, request);
  start_using(domain, *span, verdict, 0);
  return block;
}

Evidence::Verdict judge(Domain& domain, size_t block_bytes, size_t bytes, bool zeroed) {
  if (block_bytes <= kMaxDenseBytes) return {};
  if (!heap_is_small(block_bytes, bytes)) return domain.judge(block_bytes, bytes, zeroed);
  // No huge page is at stake, but it is worth knowing whether so many zeros need be written.
  if (!zeroed || bytes < kLeastJudgedZeros) return {};
  Evidence::Verdict verdict = domain.evidence.observe(block_bytes, bytes, zeroed, false);
  verdict.filled = false;
  return verdict;
}

bool resize_run(Span& span, size_t bytes, Resize how) {
  if (how == Resize::kLoosely && is_near(bytes, span.requested, span.usable)) {
    span.requested = std::max<size_t>(span.requested, bytes);
    return true;
  }
  const size_t usable = usable_bytes(bytes, kMinAlignment);
  if (usable >= kMaxRunPages * kPageBytes) return false;
  const size_t pages = pages_for(usable, kMinAlignment);
  PageHeap& heap = *region_at(span.start).owner;
  Domain& domain = heap.domain();
  if (std::exchange(span.sampled, false))
    domain.evidence.settle(span.kind, span.start, span.bytes());
  const size_t before = span.usable;
  Evidence::Verdict verdict = {.kind = span.kind};
  if (usable > before && how == Resize::kLoosely) {
    verdict = judge(domain, bytes, usable - before, false);
    if (verdict.kind != 0 && verdict.filled == is_sparse(span)) return false;
  }
  if (pages > span.pages && !heap.take_at(span.end(), pages - span.pages)) return false;
  if (pages < span.pages) heap.give(span.start + pages * kPageBytes, span.pages - pages);
  const bool longer = pages > span.pages;
  span.pages = pages;
  domain.large_bytes.fetch_add(usable - before, std::memory_order_relaxed);
  span.usable = usable;
  span.requested = bytes;
  span.size_class.set(large_class_for({bytes}));
  if (longer || usable > before) start_using(domain, span, verdict, std::min(before, usable));
  return true;
}

}  // namespace

void* reuse_large(Span& span, const LargeRequest& request) {
  // A table must not be laid over a buffer's pages.
  if (!request.zeroed || Evidence::is_zeroed(span.kind) || span.kind == 0) {
    return hand_out(span, request);
  }
  Domain::give_run(span);
  return nullptr;
}

void* take_spare(Domain& domain, const LargeRequest& request) {
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  Span* spare = domain.spare_bytes() == usable ? domain.exchange_spare(nullptr) : nullptr;
  if (spare == nullptr) return nullptr;
  if (!domain.is_piling_up() && spare->usable == usable &&
      spare->pages == pages_for(usable, request.alignment) &&
      (spare->start & (request.alignment - 1)) == 0) {
    return hand_out(*spare, request);
  }
  Domain::give_run(*spare);
  return nullptr;
}

void* allocate_large(Domain& domain, const LargeRequest& request) {
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  const size_t pages = pages_for(usable, request.alignment);
  if (void* block = request.zeroed ? nullptr : take_spare(domain, request)) return block;
  const Evidence::Verdict verdict = judge(domain, request.bytes, usable, request.zeroed);
  const bool fits_run = pages + request.alignment / kPageBytes <= kMaxRunPages;
  const bool direct = !fits_run || prefers_direct(usable, request.growing);
  void* block = nullptr;
  // Resident pages beat a new mapping, unless they would have to be cleared.
  if (fits_run && !(direct && request.zeroed)) {
    block = allocate_run(domain, request, verdict, direct ? Source::kIdle : Source::kAny);
  }
  if (block == nullptr) block = allocate_direct(domain, request, verdict);
  if (block == nullptr && fits_run && direct)
    block = allocate_run(domain, request, verdict, Source::kMapped);
  return block;
}

Span* free_large(void* block, Block& freed) {
  Span* span = find_run(block);
  if (span == nullptr) {
    if (!free_direct(address_of(block), freed)) report_bad_pointer(block);
    return nullptr;
  }
  span->state.set(State::kCached);
  freed = {span->block(), span->usable, span->note};
  if (span->size_class.get() != 0) return span;
  if (span->usable > kMaxClassBytes && !Evidence::is_zeroed(span->kind)) {
    span = domain_at(span->start).exchange_spare(span);
  }
  if (span != nullptr) Domain::give_run(*span);
  return nullptr;
}

void* resize_large(void* block, size_t bytes, Resize how) {
  Span* span = find_span(address_of(block));
  if (span == nullptr) return resize_direct(address_of(block), bytes, how);
  return resize_run(*span, bytes, how) ? block : nullptr;
}

void set_note(void* block, void* note) {
  if (Span* span = find_span(address_of(block))) {
    span->note = note;
  } else {
    set_direct_note(address_of(block), note);
  }
}

}  // namespace poolalloc::heap
