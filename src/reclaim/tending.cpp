// Rare code: see preload/rare_code.ld.
#include "reclaim/tending.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::Region;
using heap::SizeClass;
using heap::Span;

// Copying a chunk to a huge page takes about a millisecond.
constexpr size_t kMostRejoined = 32;

// Calls visit(span, class) for the small spans that start in the chunk, highest first. It takes no
// lock, so any of them may be gone by then; the SpanSet's calls allow for that.
template <typename Visit>
void for_each_span(const Region& region, size_t chunk, Visit visit) {
  for (size_t tile = heap::kChunkTiles; tile-- != 0;) {
    // The tags are dense, and spare the look at metadata that may not be resident.
    if (region.tags[chunk * heap::kChunkTiles + tile].get() == 0) continue;
    Span& span = region.metadata(chunk).spans[tile];
    const SizeClass size_class = span.size_class.get();
    if (size_class != 0 && size_class < heap::kSmallEnd) visit(span, size_class);
  }
}

bool is_due(const Span& span, Scraping& scraping) {
  if (span.state.get() != Span::State::kClosed) return false;
  const auto age = static_cast<uint8_t>(heap::current_epoch.get() - span.closed_epoch.get());
  scraping.pending |= age < scraping.least_age;
  return age >= scraping.least_age;
}

// The resident free pages in the chunk's spans that are due.
size_t gap_bytes(heap::Domain& domain, const Region& region, size_t chunk, Scraping& scraping) {
  size_t pages = 0;
  for_each_span(region, chunk, [&](Span& span, SizeClass size_class) {
    if (!is_due(span, scraping)) return;
    if (!span.measured.get() && scraping.spans_left != 0) {
      --scraping.spans_left;
      domain.spans[size_class].measure(size_class, span);
    }
    pages += span.gap_pages.get();
  });
  return pages * heap::kPageBytes;
}

void sweep(heap::PageHeap& pages, Region& region, size_t chunk, Scraping& scraping) {
  List<Span> empty;
  for_each_span(region, chunk, [&](Span& span, SizeClass size_class) {
    if (span.gap_pages.get() == 0 || !is_due(span, scraping)) return;
    const uintptr_t last = address_of(&span) - address_of(region.metadata(chunk).spans);
    const bool crosses =
        last / sizeof span + heap::kClasses[size_class].span_tiles > heap::kChunkTiles;
    // It waits until the next chunk has been split for its own sake.
    if (crosses && region.chunks[chunk + 1].unsplit.get()) return;
    pages.split(region, chunk);
    pages.domain().spans[size_class].sweep(size_class, span, empty);
    scraping.spans_left = excess(scraping.spans_left, 4);
  });
  heap::Domain::give_runs(empty);
}

}  // namespace

bool is_fragmented(const heap::Domain& domain, SizeClass size_class, size_t share) {
  const heap::SpanSet& set = domain.spans[size_class];
  const heap::ClassInfo& info = heap::kClasses[size_class];
  const size_t in_use = excess(set.span_count() * info.span_blocks, set.free_blocks());
  // By chance alone, a count swings by a few times its square root.
  const size_t chance = info.span_blocks + (size_t{4} << std::bit_width(in_use) / 2);
  return excess(set.free_blocks(), set.closed_blocks()) > in_use / share + chance;
}

void close_spans(heap::Domain& domain, const Classes& classes, bool thorough) {
  if (classes.none()) return;
  for (heap::PageHeap* pages : {&domain.sparse, &domain.filled}) {
    pages->for_each_chunk([&](const Region& region, size_t chunk) {
      for_each_span(region, chunk, [&](Span& span, SizeClass size_class) {
        const heap::ClassInfo& info = heap::kClasses[size_class];
        const size_t least =
            std::max<size_t>(thorough ? info.index_of(heap::kPageBytes) : info.span_blocks / 8, 1);
        if (classes[size_class] && span.free_blocks.get() >= least) {
          domain.spans[size_class].close(size_class, span, least);
        }
      });
      return true;
    });
  }
}

size_t release_chunks(heap::PageHeap& pages, size_t bytes) {
  size_t released = 0;
  pages.for_each_chunk([&](Region& region, size_t index) {
    const heap::Chunk& chunk = region.chunks[index];
    if (chunk.free_pages.get() != chunk.pages.get()) return true;
    if (chunk.idle_pages.get() * heap::kPageBytes > excess(bytes, released)) return false;
    released += pages.unmap(region, index, bytes - released);
    return true;
  });
  return released;
}

void scrape_chunks(heap::PageHeap& pages, Scraping& scraping) {
  heap::Domain& domain = pages.domain();
  const bool any_closed =
      std::any_of(std::begin(domain.spans), std::end(domain.spans),
                  [](const heap::SpanSet& set) { return set.closed_blocks() != 0; });
  pages.for_each_chunk([&](Region& region, size_t index) {
    const heap::Chunk& chunk = region.chunks[index];
    const bool sweeps = any_closed && scraping.spans_left != 0;
    const size_t gaps = sweeps ? gap_bytes(domain, region, index, scraping) : 0;
    size_t idle = chunk.idle_pages.get() * heap::kPageBytes;
    if (idle / 2 > scraping.idle_bytes) idle = 0;
    if (gaps + idle >= (chunk.unsplit.get() ? scraping.least_gain : 1)) {
      if (gaps != 0) sweep(pages, region, index, scraping);
      if (idle != 0)
        scraping.idle_bytes = excess(scraping.idle_bytes, pages.release(region, index));
    }
    return sweeps || scraping.idle_bytes != 0;
  });
}

bool rejoin_chunks(heap::PageHeap& pages, bool collapse) {
  size_t rejoined = 0;
  pages.for_each_chunk([&](Region& region, size_t chunk) {
    if (pages.rejoin(region, chunk)) {
      if (collapse) os::collapse_huge_pages(region.chunk_start(chunk), heap::kChunkBytes);
      ++rejoined;
    }
    return rejoined < kMostRejoined;
  });
  return rejoined == kMostRejoined;
}

}  // namespace poolalloc::reclaim
