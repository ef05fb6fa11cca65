#include "cache/placement.hpp"

#include <cstring>
#include <utility>

#include "cache/thread_state.hpp"
#include "heap/contents.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"

namespace poolalloc::cache {
namespace {

using namespace heap;
using Source = PageHeap::Source;

// Of the blocks that had a mapping and need not.
constinit Relaxed<size_t> largest_freed;

// Calls lends(other) until it returns true, and starts with that one the next time.
template <typename Lends>
void borrow(Domain& borrower, Lends lends) {
  const uint32_t count = domain_count();
  for (uint32_t asked = 0; asked < std::min(count, policy::kMostLenders) && count != 1; ++asked) {
    Domain& other = domain(borrower.next_lender.get() % count);
    if (&other != &borrower && !other.frozen.get() && lends(other)) return;
    borrower.next_lender.add(1);
  }
}

// Only dense blocks are known to use all the pages that they get.
uintptr_t take_idle(Domain& domain, size_t pages, size_t alignment, bool dense) {
  const uintptr_t start = dense ? domain.huge_pages.take(pages, alignment, Source::kIdle) : 0;
  return start != 0 ? start : domain.small_pages.take(pages, alignment, Source::kIdle);
}

Span& span_of(uintptr_t start, size_t pages) {
  Span& span = span_at(start);
  span.start = start;
  span.pages = pages;
  return span;
}

// Idle pages of the same node come before new ones. Those of other nodes do not: the reclaimer
// returns them to the kernel as this one grows. The run may be another domain's; null if memory has
// run out.
Span* take_run(Domain& domain, size_t pages, size_t alignment, bool dense) {
  uintptr_t start = take_idle(domain, pages, alignment, dense);
  if (start == 0 && domain.spare.bytes() != 0) {
    domain.spare.drop();
    start = take_idle(domain, pages, alignment, dense);
  }
  if (start == 0) {
    borrow(domain, [&](Domain& other) {
      if (other.node() != domain.node() || other.idle_bytes() < policy::kLeastLentBytes)
        return false;
      return (start = take_idle(other, pages, alignment, dense)) != 0;
    });
  }
  if (start == 0) {
    PageHeap& heap = dense && wants_huge_faults() ? domain.huge_pages : domain.small_pages;
    start = heap.take(pages, alignment, Source::kAny);
    // An aligned run comes this way even if it is resident, as the room around it is not.
    if (!dense && start != 0) {
      domain.faulted_bytes.add(pages * kPageBytes - backed_bytes(start, pages * kPageBytes));
    }
  }
  // The kernel has said no, and any pages are better than none.
  for (uint32_t i = 0; start == 0 && i < 2 * domain_count(); ++i) {
    Domain& other = heap::domain(i / 2);
    start =
        (i % 2 == 0 ? other.small_pages : other.huge_pages).take(pages, alignment, Source::kMapped);
  }
  return start != 0 ? &span_of(start, pages) : nullptr;
}

void wipe(Span& span) {
  span.filled = false;
  region_at(span.start).owner->wipe(span.start, span.bytes());
}

// Once most of a heap has been freed, its pages go back to the kernel as blocks that may leave them
// untouched take them over. Only as many do as such blocks had to fault in before. So it at most
// doubles the faults, and a program that goes round and round pays once.
void wipe_after_teardown(Domain& domain, Span& span) {
  const size_t idle = domain.small_pages.idle_bytes() + span.bytes();
  if (idle > std::max(2 * domain.small_pages.used_bytes(), policy::kLittleBytes)) {
    domain.bytes_to_wipe.add(domain.faulted_bytes.get());
    domain.faulted_bytes.set(0);
  }
  if (domain.bytes_to_wipe.get() == 0) return;
  domain.bytes_to_wipe.set(minus_or_zero(std::min(domain.bytes_to_wipe.get(), idle), span.bytes()));
  wipe(span);
}

// A scratch buffer that had to get new pages shows that the last one's went to a block that stays,
// and may never touch them. The run goes on counting as resident, so that it is not new next time,
// and a loop around one buffer pays once.
void wipe_scratch(Span& span) {
  wipe(span);
  touch(span.start, span.bytes());
}

// A span that is made of a neighbour's idle pages is the neighbour's, and is used up first.
void borrow_blocks(Domain& domain, SizeClass size_class, Carving& carving) {
  const ClassInfo& info = kClasses[size_class];
  borrow(domain, [&](Domain& other) {
    SpanSet& set = other.spans[size_class];
    const bool surplus =
        set.free_blocks() * info.bytes >
        set.span_count() * info.span_bytes() / policy::kToleratedShare + policy::kLeastLentBytes;
    if (other.node() == domain.node() ? surplus || other.idle_bytes() >= policy::kLeastLentBytes
                                      : surplus && is_lent_abroad(other.gap_bytes())) {
      set.take(carving, true);
    }
    return carving.filled != 0;
  });
}

bool prefers_direct(size_t bytes, bool growing) {
  return bytes >= (growing ? policy::kGrowingDirectFromBytes : policy::kDirectFromBytes) &&
         bytes > largest_freed.get() && direct_block_count() < policy::kMostDirectBlocks;
}

// By chance and not by count, which would always pass over some of the blocks that take turns.
bool is_due_for_wiping(const Span& span) {
  if (span.usable < policy::kWipedFromBytes) return false;
  thread_state.random = thread_state.random * 1664525 + 1013904223;
  if (thread_state.random > UINT32_MAX / policy::kReusesPerWipe) return false;
  const os::Nanoseconds time = os::monotonic_time();
  if (time - thread_state.last_wipe < policy::kTimePerWipe) return false;
  thread_state.last_wipe = time;
  return true;
}

// Readies the pages of a run whose block is about to be handed out.
void* prepare(Span& span, const LargeRequest& request, bool wiped) {
  if (wiped || (request.zeroed && span.usable >= policy::kWipedZerosFromBytes &&
                looks_unused(span.block(), span.usable, policy::kZeroSamples))) {
    wipe(span);
  }
  if (request.is_new != nullptr) *request.is_new = is_clean(span.start, span.bytes());
  if (request.zeroed && span.filled) {
    std::memset(pointer_to(span.block()), 0, span.usable);
  } else if (request.zeroed) {
    span.filled = clear(span.block(), span.usable) > span.usable / 2;
  }
  touch(span.start, std::min(span.bytes(), span.usable + kPageBytes));
  return pointer_to(span.block());
}

}  // namespace

bool is_lent_abroad(size_t free_bytes) {
  const size_t heap = usage.resident();
  return heap >= policy::kLentAbroadFromHeapBytes &&
         free_bytes > std::max(policy::kLentAbroadFromBytes, heap / policy::kToleratedShare);
}

bool wants_huge_faults() {
  return usage.dense() >= huge_faults_from.get() && room_for_huge_pages.get();
}

void take_blocks(Domain& domain, SizeClass size_class, Carving& carving) {
  const ClassInfo& info = kClasses[size_class];
  const bool dense = info.bytes <= kMaxDenseBytes;
  domain.spans[size_class].take(carving);
  if (carving.filled == 0 &&
      (dense ? domain.idle_bytes() : domain.small_pages.idle_bytes()) < info.span_bytes()) {
    borrow_blocks(domain, size_class, carving);
  }
  if (carving.filled != 0) return;
  Span* span = take_run(domain, info.span_tiles * kTilePages, kTileBytes, dense);
  if (span == nullptr) {
    return for_each_domain([&](Domain& other) { other.spans[size_class].take(carving); });
  }
  Domain& owner = domain_at(span->start);
  if (!dense) wipe_after_teardown(owner, *span);
  span->fresh = backed_bytes(span->start, span->bytes()) != span->bytes();
  if (span->fresh && dense && os::page_size() <= kTileBytes &&
      owner.spans[size_class].span_count() >= policy::kPrefaultFromSpans) {
    os::prefault(span->start, span->bytes());
    span->fresh = false;
  }
  if (!span->fresh) touch(span->start, span->bytes());
  owner.spans[size_class].take_new(make_tag(owner.node(), size_class), *span, carving);
}

void* reuse_run(Span& span, const LargeRequest& request) {
  void* block = hand_out(span, request);
  const bool wiped = is_due_for_wiping(span);
  return wiped || request.zeroed ? prepare(span, request, wiped) : block;
}

void* take_spare(Domain& domain, const LargeRequest& request) {
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  const uintptr_t start = domain.spare.start_for(usable);
  const size_t pages = pages_for(usable, request.alignment);
  if (start == 0 || (start & (request.alignment - 1)) != 0 || !domain.spare.take_at(start, pages)) {
    return nullptr;
  }
  Span& span = span_of(start, pages);
  const bool filled = span.filled;
  make_large_block(span, usable, request);
  span.filled = filled;
  return reuse_run(span, request);
}

void* place_large(Domain& domain, const LargeRequest& request) {
  thread_state.domain = &domain;
  if (void* block = take_spare(domain, request)) return block;
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  const size_t pages = pages_for(usable, request.alignment);
  const bool fits_run = pages + request.alignment / kPageBytes <= kMaxRunPages;
  const bool direct = !fits_run || prefers_direct(usable, request.growing);
  if (void* block = direct ? allocate_direct(domain.binding(), request) : nullptr) return block;
  const size_t alignment = std::max(request.alignment, kPageBytes);
  // A small block, such as a sample of the profiler's, leaves most of its run alone. It takes the
  // tightest hole, which is often another's, and not idle pages.
  if (const uintptr_t start = fits_run && usable <= kMaxSmallBytes
                                  ? domain.small_pages.take(pages, alignment, Source::kAny)
                                  : 0) {
    make_large_block(span_of(start, pages), usable, request);
    return prepare(span_at(start), request, false);
  }
  Span* span = fits_run ? take_run(domain, pages, alignment, false) : nullptr;
  if (span == nullptr) return direct ? nullptr : allocate_direct(domain.binding(), request);
  if (backed_bytes(span->start, span->bytes()) < span->bytes() / 2) thread_state.new_run = span;
  wipe_after_teardown(domain_at(span->start), *span);
  make_large_block(*span, usable, request);
  return prepare(*span, request, is_due_for_wiping(*span));
}

Span* free_large(void* block, Block& freed) {
  Span* span = heap::unmake_large_block(block, freed);
  if (span == nullptr) {
    if (freed.size > largest_freed.get() && freed.size < policy::kAlwaysDirectBytes) {
      largest_freed.set(freed.size);
    }
    return nullptr;
  }
  if (std::exchange(thread_state.new_run, nullptr) == span) wipe_scratch(*span);
  if (span->size_class.get() != 0) return span;
  span->usable > kMaxSmallBytes ? keep_as_spare(*span) : Domain::give_run(*span);
  return nullptr;
}

void* resize_large(void* block, size_t bytes, Resize how) {
  const bool loosely = how == Resize::kLoosely;
  Span* span = find_span(address_of(block));
  if (span == nullptr) {
    if (loosely && bytes < policy::kGrowingDirectFromBytes) return nullptr;
    return resize_direct(address_of(block), bytes, how);
  }
  if (loosely && is_near(bytes, span->requested, span->usable)) {
    span->requested = std::max<size_t>(span->requested, bytes);
    return block;
  }
  if (loosely && bytes > span->usable && prefers_direct(bytes, true)) return nullptr;
  return resize_run(*span, bytes) ? block : nullptr;
}

}  // namespace poolalloc::cache
