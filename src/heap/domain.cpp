#include "heap/domain.hpp"

#include <utility>

#include "os/metadata.hpp"

namespace poolalloc::heap {
namespace {

constinit Lock adding;
constinit Domain first_domain{};
constinit Domain* domains[kMaxDomains] = {&first_domain};
// Release and acquire hand over the entries below it.
constinit std::atomic<uint32_t> known_domains{1};

}  // namespace

void Domain::set_up(uint32_t node, os::NodeId binding) {
  node_ = node;
  binding_.set(binding);
  huge_pages.set_up(*this, true);
  small_pages.set_up(*this, false);
}

void Domain::bind(os::NodeId binding) {
  binding_.set(binding);
  huge_pages.bind(binding);
  small_pages.bind(binding);
}

void Domain::give_run(Span& span) {
  PageHeap& heap = *region_at(span.start).owner;
  POOLALLOC_ASSERT(span.state.get() == Span::State::kNone ||
                   span.state.get() == Span::State::kCached);
  POOLALLOC_ASSERT(tag_at(span.start) == 0);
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

void freeze_domains(bool frozen) {
  for_each_domain([&](Domain& domain) { domain.frozen.set(frozen); });
  freeze_regions(frozen);
}

// The domains are counted while `adding` is held: after the visitor has taken it, and before it
// lets go. A domain that is added later has locks that it never took.
void for_each_domain_lock(LockVisitor visit) {
  const bool held_before = adding.held_by_caller();
  if (!held_before) visit(adding);
  for_each_domain([&](Domain& domain) {
    for (SizeClass c = kFirstClass; c < kSmallEnd; ++c) visit(domain.spans[c].lock());
    visit(domain.huge_pages.lock());
    visit(domain.small_pages.lock());
  });
  if (held_before) visit(adding);
}

}  // namespace poolalloc::heap
