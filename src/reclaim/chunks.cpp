// Rare code: see preload/rare_code.ld.
#include "reclaim/chunks.hpp"

#include "heap/usage.hpp"
#include "reclaim/limit.hpp"
#include "reclaim/role.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::kPageBytes;
using heap::Region;
using heap::SizeClass;
using heap::Span;

// Calls visit(span, class) for the small spans that start in the chunk, highest first. It takes no
// lock, so any of them may be gone by then; the SpanSet's calls allow for that.
template <typename Visit>
void for_each_span(const Region& region, size_t chunk, Work& work, Visit visit) {
  work.spend(policy::kMissWork);
  for (size_t tile = heap::kChunkTiles; tile-- != 0;) {
    // The tags are dense, and spare the look at metadata that may not be resident.
    if (region.tags[chunk * heap::kChunkTiles + tile].get() == 0) continue;
    work.spend(policy::kLookWork);
    Span& span = region.metadata(chunk).spans[tile];
    const SizeClass size_class = span.size_class.get();
    if (size_class != 0 && size_class < heap::kSmallEnd) visit(span, size_class);
  }
}

bool is_due(const Span& span, Quota& quota) {
  if (span.state.get() != Span::State::kClosed) return false;
  const auto age = static_cast<uint8_t>(heap::current_epoch.get() - span.closed_epoch.get());
  quota.some_too_young |= age < quota.least_age;
  return age >= quota.least_age;
}

// The resident free pages in the chunk's spans that are due.
size_t gap_bytes(const Region& region, size_t chunk, Quota& quota, Work& work) {
  size_t pages = 0;
  for_each_span(region, chunk, work, [&](Span& span, SizeClass size_class) {
    if (!is_due(span, quota)) return;
    if (!span.measured.get()) {
      work.spend(policy::kMissWork * 2 + heap::kClasses[size_class].span_blocks * 2);
      region.owner->domain().spans[size_class].measure(size_class, span);
    }
    pages += span.gap_pages.get();
  });
  return pages * kPageBytes;
}

// False if the work has run out first.
bool sweep(Region& region, size_t chunk, Quota& quota, Work& work) {
  POOLALLOC_ASSERT(Role::is_mine());
  List<Span> empty;
  bool finished = true;
  for_each_span(region, chunk, work, [&](Span& span, SizeClass size_class) {
    if (span.gap_pages.get() == 0 || !is_due(span, quota)) return;
    const size_t tile = &span - region.metadata(chunk).spans;
    const bool crosses = tile + heap::kClasses[size_class].span_tiles > heap::kChunkTiles;
    // It waits until the next chunk has been split for its own sake.
    if (crosses && region.chunks[chunk + 1].unsplit.get()) return;
    if (finished = !work.is_spent(); !finished) return;
    work.spend(span.gap_pages.get() * (policy::kCallWork + policy::kPageWork));
    region.owner->domain().spans[size_class].sweep(size_class, span, empty);
  });
  heap::Domain::give_runs(empty);
  return finished;
}

// As PageHeap::walk, for as long as the work lasts.
template <typename Visit>
bool walk(heap::PageHeap& pages, heap::ChunkCursor& cursor, Work& work, Visit visit) {
  return pages.walk(cursor, [&](Region& region, size_t chunk) {
    if (work.is_spent()) return false;
    work.spend(policy::kLookWork);
    return visit(region, chunk);
  });
}

}  // namespace

bool is_fragmented(const heap::Domain& domain, SizeClass size_class, size_t share) {
  const heap::SpanSet& set = domain.spans[size_class];
  const heap::ClassInfo& info = heap::kClasses[size_class];
  const size_t in_use = minus_or_zero(set.span_count() * info.span_blocks, set.free_blocks());
  // By chance alone, a count swings by a few times its square root.
  const size_t chance = info.span_blocks + (size_t{4} << std::bit_width(in_use) / 2);
  return minus_or_zero(set.free_blocks(), set.closed_blocks()) > in_use / share + chance;
}

bool close_spans(heap::PageHeap& pages, heap::ChunkCursor& cursor, const cache::Classes& classes,
                 bool thorough, Work& work) {
  return classes.none() || walk(pages, cursor, work, [&](const Region& region, size_t chunk) {
           for_each_span(region, chunk, work, [&](Span& span, SizeClass size_class) {
             const heap::ClassInfo& info = heap::kClasses[size_class];
             const size_t least = std::max<size_t>(
                 thorough ? info.index_of(kPageBytes) : info.span_blocks / policy::kHealedShare, 1);
             if (!classes[size_class] || span.free_blocks.get() < least) return;
             work.spend(policy::kMissWork * 2);
             pages.domain().spans[size_class].close(size_class, span, least);
           });
           return true;
         });
}

bool unmap_chunks(heap::PageHeap& pages, heap::ChunkCursor& cursor, Quota& quota, Work& work) {
  bool quota_met = false;
  const bool ended = walk(pages, cursor, work, [&](Region& region, size_t index) {
    const heap::Chunk& chunk = region.chunks[index];
    if (chunk.free_pages.get() != chunk.pages.get()) return true;
    quota_met = (quota.at_least ? 1 : chunk.idle_pages.get() * kPageBytes) > quota.idle_bytes;
    if (quota_met) return false;
    const size_t page_work = chunk.unsplit.get() && huge_pages_allowed()
                                 ? policy::kHugeWork / heap::kChunkPages
                                 : policy::kPageWork;
    const size_t affordable = std::min(work.left() / page_work, quota.idle_bytes / kPageBytes);
    const size_t bytes = pages.unmap(region, index, affordable * kPageBytes);
    quota.idle_bytes = minus_or_zero(quota.idle_bytes, bytes);
    work.spend(policy::kHugeWork + bytes / kPageBytes * page_work);
    return true;
  });
  return ended || quota_met;
}

bool return_pages(heap::PageHeap& pages, heap::ChunkCursor& cursor, Quota& quota, Work& work) {
  bool quota_met = false;
  const bool ended = walk(pages, cursor, work, [&](Region& region, size_t index) {
    if (quota_met = !quota.sweeps && quota.idle_bytes == 0; quota_met) return false;
    const heap::Chunk& chunk = region.chunks[index];
    if (quota.at_least && chunk.free_pages.get() == chunk.pages.get()) return true;
    const size_t gaps = quota.sweeps ? gap_bytes(region, index, quota, work) : 0;
    size_t idle = chunk.idle_pages.get() * kPageBytes;
    if (idle / 2 > quota.idle_bytes) idle = 0;
    if (gaps + idle < (chunk.unsplit.get() ? quota.least_gain : 1)) return true;
    if (chunk.unsplit.get() || chunk.state.get() == heap::Chunk::State::kHugePage) {
      if (work.spend_a_step()) pages.split(region, index);
      if (work.is_spent()) return false;
    }
    if (gaps != 0 && !sweep(region, index, quota, work)) return false;
    if (idle == 0) return true;
    if (work.is_spent()) return false;
    const size_t most_calls = divide_up(work.left(), policy::kCallWork);
    size_t calls = most_calls;
    const size_t bytes = pages.release(region, index, calls);
    quota.idle_bytes = minus_or_zero(quota.idle_bytes, bytes);
    work.spend((most_calls - calls) * policy::kCallWork + bytes / kPageBytes * policy::kPageWork);
    return calls != 0 || bytes == 0;
  });
  return ended || quota_met;
}

}  // namespace poolalloc::reclaim
