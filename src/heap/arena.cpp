#include "heap/arena.hpp"

#include <algorithm>

namespace poolalloc::heap {
namespace {

// The processor prefetches beyond the end of a span, and so takes lines away from a CPU that owns
// the next. A stripe therefore takes its spans in stretches of this length.
constexpr size_t kStretchPages = 8;

}  // namespace

size_t Arena::take_blocks(Tag tag, uint32_t shard, size_t wanted, Growth growth,
                          std::span<BlockGroup> groups) {
  const uint32_t stripe = stripe_for(shard);
  size_t filled = stripes_[stripe].spans[class_of(tag)].take(tag, wanted, groups);
  if (filled == 0 && borrowing_.get()) {
    filled = take_new_span(tag, stripe, wanted, Growth::kNone, groups);
    if (filled == 0) filled = borrow(tag, wanted, groups);
  }
  if (filled == 0) filled = take_new_span(tag, stripe, wanted, growth, groups);
  if (filled == 0 && growth == Growth::kAny) filled = borrow(tag, wanted, groups);
  return filled;
}

size_t Arena::take_new_span(Tag tag, uint32_t stripe, size_t wanted, Growth growth,
                            std::span<BlockGroup> groups) {
  const ClassInfo& info = kClasses[class_of(tag)];
  SpanSet& spans = stripes_[stripe].spans[class_of(tag)];
  if (heap_is_small()) note_dense_bytes(live_span_bytes(kDenseBlockBytes));
  // A class that has filled a span is likely to fill the next.
  const bool busy = spans.span_count() != 0 && info.bytes <= 4 * kKiB;
  Span* span = allocate_run(
      stripe, {.pages = info.span_pages,
               .filling = info.bytes <= kDenseBlockBytes ? Filling::kDense : Filling::kFromAnEnd,
               .growth = growth,
               .prefault = busy,
               .multiple = busy && last_stripe_.get() != 0 ? kStretchPages / info.span_pages : 1});
  if (span == nullptr) return 0;
  format_span(*span, tag);
  return spans.take_new(tag, *span, wanted, groups);
}

size_t Arena::borrow(Tag tag, size_t wanted, std::span<BlockGroup> groups) {
  for (Stripe& stripe : stripes()) {
    if (const size_t filled = stripe.spans[class_of(tag)].take(tag, wanted, groups)) return filled;
  }
  return 0;
}

void Arena::review_borrowing() {
  borrowing_.set(last_stripe_.get() != 0 && idle_span_bytes() > 2 * growth_allowance());
}

void Arena::give_blocks(Tag tag, std::span<ReturnedGroup> groups) {
  List<Span> empty;
  while (!groups.empty()) {
    const uint32_t stripe = groups[0].span->stripe;
    const auto at_home = [&](const ReturnedGroup& group) { return group.span->stripe == stripe; };
    const size_t count = std::partition(groups.begin(), groups.end(), at_home) - groups.begin();
    stripes_[stripe].spans[class_of(tag)].give(tag, groups.first(count), empty);
    groups = groups.subspan(count);
  }
  while (Span* span = empty.front()) {
    empty.remove(span);
    if (unformat_span(*span)) {
      pages.release(*span, true);
      continue;
    }
    if (class_bytes(tag) > kDenseBlockBytes) learn_from_freed_block(span->start, class_bytes(tag));
    release_run(*span);
  }
}

bool Arena::is_free(Tag tag, uintptr_t block) {
  return stripes_[stripe_at(block)].spans[class_of(tag)].is_free(tag, block);
}

Span* Arena::allocate_run(uint32_t shard, const PageRequest& request) {
  const uint32_t stripe = stripe_for(shard);
  RunCache& cache = stripes_[stripe].runs;
  Span* run = nullptr;
  if (cache.bytes() != 0) {
    if (request.alignment == kPageBytes && !request.zeroed) run = cache.take(request.pages);
    if (run != nullptr) return run;
    // What a stripe has cached never makes it grow the heap.
    PageRequest resident = request;
    resident.growth = Growth::kNone;
    run = pages.allocate(resident);
    if (run == nullptr) cache.empty_into(pages);
  }
  if (run == nullptr) run = pages.allocate(request);
  if (run == nullptr) return nullptr;
  run->stripe = stripe;
  // From the end, so that the cache hands them out in address order.
  while (run->pages > request.pages) {
    run->pages -= request.pages;
    Span& spare = span_at(run->end());
    spare.start = run->end();
    spare.pages = request.pages;
    spare.stripe = stripe;
    release_run(spare);
  }
  return run;
}

void Arena::release_run(Span& run) {
  // A lone stripe gains more from runs that coalesce, and so come back in address order.
  if (last_stripe_.get() == 0 || !stripes_[run.stripe].runs.put(run)) pages.release(run);
}

void Arena::empty_run_caches() {
  for (Stripe& stripe : stripes()) stripe.runs.empty_into(pages);
}

bool Arena::sweep(uint32_t index, uint32_t last_epoch) {
  bool pending = false;
  List<Span> empty;
  for (Stripe& stripe : stripes()) {
    for (SizeClass c = kFirstClass; c < kClassEnd; ++c) {
      if (stripe.spans[c].free_blocks() == 0) continue;
      pending |= stripe.spans[c].sweep(make_tag(index, c), pages, last_epoch, empty);
    }
  }
  while (Span* span = empty.front()) {
    empty.remove(span);
    pages.release(*span, unformat_span(*span));
  }
  return pending;
}

SpanTotals Arena::totals(SizeClass size_class) const {
  SpanTotals sum;
  for (const Stripe& stripe : stripes()) {
    const SpanSet& spans = stripe.spans[size_class];
    sum.spans += spans.span_count();
    sum.free_blocks += spans.free_blocks();
    sum.purged_bytes += spans.purged_bytes();
  }
  return sum;
}

size_t Arena::idle_span_bytes() const {
  size_t bytes = 0;
  for (SizeClass c = kFirstClass; c < kClassEnd; ++c) {
    const SpanTotals sum = totals(c);
    bytes += excess(sum.free_blocks * kClasses[c].bytes, sum.purged_bytes);
  }
  return bytes;
}

size_t Arena::live_span_bytes(size_t largest_block) const {
  size_t bytes = 0;
  for (SizeClass c = kFirstClass; c <= class_for(largest_block); ++c) {
    const SpanTotals sum = totals(c);
    bytes += excess(sum.spans * kClasses[c].span_blocks, sum.free_blocks) * kClasses[c].bytes;
  }
  return bytes;
}

size_t Arena::cached_run_bytes() const {
  size_t bytes = 0;
  for (const Stripe& stripe : stripes()) bytes += stripe.runs.bytes();
  return bytes;
}

const char* Arena::verify_spans(Tag tag) {
  for (Stripe& stripe : stripes()) {
    if (const char* fault = stripe.spans[class_of(tag)].verify(tag)) return fault;
  }
  return nullptr;
}

void Arena::for_each_lock(LockVisitor visit) {
  for (Stripe& stripe : stripes()) {
    for (SpanSet& spans : stripe.spans) spans.for_each_lock(visit);
    stripe.runs.for_each_lock(visit);
  }
  pages.for_each_lock(visit);
}

uint32_t Arena::stripe_for(uint32_t shard) {
  const uint32_t stripe = stripe_of(shard);
  if (stripe <= last_stripe_.get()) [[likely]]
    return stripe;
  // During a fork, also in its handlers, the first stripe has to do.
  if (arenas_lock.held_by_caller() || !arenas_lock.try_lock()) return 0;
  last_stripe_.set(std::max(last_stripe_.get(), stripe));
  arenas_lock.unlock();
  return stripe;
}

}  // namespace poolalloc::heap
