#include "heap/domain.hpp"

#include <utility>

#include "heap/usage.hpp"
#include "os/metadata.hpp"

namespace poolalloc::heap {
namespace {

using Source = PageHeap::Source;

constinit Lock adding;
constinit Domain first_domain{};
constinit Domain* domains[kMaxDomains] = {&first_domain};
// Release and acquire hand over the entries below it.
constinit std::atomic<uint32_t> known_domains{1};

// A domain lends the gaps of a class that are more than 1/32 of it, and this much.
constexpr size_t kLeastLentBytes = 256 * kKiB;
constexpr uint32_t kMostLenders = 16;

bool has_surplus(const SpanSet& set, const ClassInfo& info) {
  return set.free_blocks() >
         set.span_count() * info.span_blocks / 32 + kLeastLentBytes / info.bytes;
}

}  // namespace

bool is_lent_abroad(size_t free_bytes) {
  const size_t heap = usage.resident();
  return heap >= 192 * kMiB && free_bytes > std::max(12 * kMiB, heap / 32);
}

bool heap_is_small(size_t block_bytes, size_t more_bytes) {
  return usage.peak() + more_bytes < (block_bytes <= kMaxDenseBytes ? 768 * kKiB : 3 * kMiB) &&
         first_domain.filled.used_bytes() == 0;
}

void Domain::set_up(uint32_t node, os::NodeId binding) {
  node_ = node;
  binding_.set(binding);
  filled.set_up(*this, true);
  sparse.set_up(*this, false);
}

void Domain::bind(os::NodeId binding) {
  binding_.set(binding);
  filled.bind(binding);
  sparse.bind(binding);
}

// Calls lends(other) until it returns true, and starts with that one the next time. Only so many
// are asked, so that growth costs no more on a big machine.
template <typename Lends>
void Domain::borrow(Lends lends) {
  const uint32_t count = domain_count();
  for (uint32_t asked = 0; asked < std::min(count, kMostLenders) && count != 1; ++asked) {
    Domain& other = domain(lender_.get() % count);
    if (&other != this && lends(other)) return;
    lender_.add(1);
  }
}

// Idle pages of the same node come before new ones. Those of other nodes do not: the reclaimer
// returns them to the kernel as this one grows.
Span* Domain::take_run(size_t pages, size_t alignment, bool fills, Source source) {
  const auto heap_of = [&](Domain& owner) -> PageHeap& {
    return fills ? owner.filled : owner.sparse;
  };
  PageHeap& heap = heap_of(*this);
  uintptr_t start = heap.take(pages, alignment, Source::kIdle);
  if (start == 0) {
    // A Span lies in the region of its run.
    const Span* spare = spare_.load(std::memory_order_relaxed);
    if (spare != nullptr && region_at(address_of(spare)).owner == &heap) {
      drop_spare();
      start = heap.take(pages, alignment, Source::kIdle);
    }
  }
  if (start == 0) {
    borrow([&](Domain& other) {
      if (other.node_ != node_ || heap_of(other).idle_bytes() < kLeastLentBytes) return false;
      return (start = heap_of(other).take(pages, alignment, Source::kIdle)) != 0;
    });
  }
  if (start == 0 && source != Source::kIdle) {
    start = heap.take(pages, alignment, source);
    // The kernel has said no, and any pages are better than none.
    for (uint32_t i = 0; start == 0 && i < 2 * domain_count(); ++i) {
      start = (i % 2 == 0 ? domain(i / 2).filled : domain(i / 2).sparse)
                  .take(pages, alignment, Source::kMapped);
    }
  }
  if (start == 0) return nullptr;
  Span& span = span_at(start);
  span.start = start;
  span.pages = pages;
  span.kind = 0;
  span.sampled = false;
  return &span;
}

void Domain::give_run(Span& span) {
  PageHeap& heap = *region_at(span.start).owner;
  if (span.sampled) heap.domain().evidence.settle(span.kind, span.start, span.bytes());
  if (span.state.get() == Span::State::kCached) {
    heap.domain().large_bytes.fetch_sub(span.usable, std::memory_order_relaxed);
  }
  span.state.set(Span::State::kNone);
  span.size_class.set(0);
  heap.give(span.start, span.pages);
}

void Domain::give_runs(List<Span>& spans) {
  for (Span* span = spans.front(); span != nullptr;) give_run(*std::exchange(span, span->next));
}

size_t Domain::gap_bytes() const {
  size_t bytes = 0;
  for (SizeClass c = kFirstClass; c < kSmallEnd; ++c)
    bytes += spans[c].free_blocks() * kClasses[c].bytes;
  return bytes;
}

void Domain::note_large_block(size_t bytes) {
  constexpr uint32_t kFew = 16;
  const size_t now = large_bytes.fetch_add(bytes, std::memory_order_relaxed) + bytes;
  if (now > large_peak_.get()) {
    large_peak_.set(now);
    since_peak_.set(kFew);
  } else if (is_piling_up()) {
    since_peak_.set(excess(since_peak_.get(), 1));
  }
}

void Domain::drop_spare() {
  if (spare_.load(std::memory_order_relaxed) == nullptr) return;
  if (Span* span = exchange_spare(nullptr)) give_run(*span);
}

// Null if `carving` was filled from another domain's spans, or if memory has run out.
Span* Domain::take_span(SizeClass size_class, bool fills, Carving& carving) {
  const ClassInfo& info = kClasses[size_class];
  const size_t pages = info.span_tiles * kTilePages;
  if (domain_count() != 1 && (fills ? filled : sparse).idle_bytes() < info.span_bytes()) {
    borrow([&](Domain& other) {
      // A span that is made of a neighbour's idle pages is the neighbour's, and is used up first.
      const bool surplus = has_surplus(other.spans[size_class], info);
      if (other.node_ == node_ ? surplus || other.idle_bytes() >= kLeastLentBytes
                               : surplus && is_lent_abroad(other.gap_bytes())) {
        other.spans[size_class].take(carving, true);
      }
      return carving.filled != 0;
    });
    if (carving.filled != 0) return nullptr;
  }
  if (Span* span = take_run(pages, kTileBytes, fills, Source::kAny)) return span;
  for_each_domain([&](Domain& other) { other.spans[size_class].take(carving); });
  return nullptr;
}

void Domain::take_blocks(SizeClass size_class, Carving& carving) {
  spans[size_class].take(carving);
  if (carving.filled != 0) return;

  const ClassInfo& info = kClasses[size_class];
  const bool dense = info.bytes <= kMaxDenseBytes;
  const bool small = heap_is_small(info.bytes, 0);
  Evidence::Verdict verdict = {.filled = !small};
  if (!dense && !small) verdict = judge(info.bytes, info.span_bytes(), carving.zeroed);
  Span* span = take_span(size_class, verdict.filled, carving);
  if (span == nullptr) return;

  Domain& owner = domain_at(span->start);
  const bool absent = backed_bytes(span->start, span->bytes()) == 0;
  if (dense && absent && os::page_size() <= kTileBytes &&
      owner.spans[size_class].span_count() != 0) {
    // One call costs less than a fault for each page, and a class that filled a span will fill
    // more.
    os::prefault(span->start, span->bytes());
    touch(span->start, span->bytes());
  } else if (carving.zeroed && verdict.barely_used &&
             region_at(span->start).owner == &owner.sparse) {
    purge(span->start, span->bytes());
  }
  span->fresh = true;
  span->kind = verdict.kind;
  span->sampled = verdict.samples != 0 && &owner == this;
  if (span->sampled) {
    if (!carving.zeroed) touch(span->start, info.bytes);
    evidence.watch(verdict, span->start, 0, info.bytes);
  }
  owner.spans[size_class].take_new(make_tag(owner.node_, size_class), *span, carving);
}

void Domain::give_blocks(SizeClass size_class, std::span<const ReturnedGroup> groups) {
  List<Span> empty;
  spans[size_class].give(size_class, groups, empty);
  give_runs(empty);
}

uint32_t domain_count() { return known_domains.load(std::memory_order_acquire); }
Domain& domain(uint32_t index) { return *domains[index]; }

Domain* add_domain(uint32_t node, os::NodeId binding) {
  // An atfork handler holds `adding`. Fork would release the new locks without having taken them.
  if (domain_count() == kMaxDomains || adding.held_by_caller()) return nullptr;
  auto* added = static_cast<Domain*>(os::allocate_metadata(sizeof(Domain), binding));
  if (added == nullptr) return nullptr;
  added->set_up(node, binding);
  const Guard guard(adding);
  const uint32_t index = domain_count();
  if (index == kMaxDomains) return nullptr;
  domains[index] = added;
  known_domains.store(index + 1, std::memory_order_release);
  return added;
}

void for_each_domain_lock(LockVisitor visit) {
  visit(adding);
  for_each_domain([&](Domain& domain) {
    for (SizeClass c = kFirstClass; c < kSmallEnd; ++c) visit(domain.spans[c].lock());
    visit(domain.filled.lock());
    visit(domain.sparse.lock());
  });
}

}  // namespace poolalloc::heap
