// The reclaimer's work on a domain's chunks. All of it requires the Turn, and holds a lock for one
// span or chunk at a time.
#pragma once

#include <bitset>

#include "heap/domain.hpp"

namespace poolalloc::reclaim {

using Classes = std::bitset<heap::kSmallEnd>;

// Whether the free blocks in the class's open spans are more than 1/share of those in use.
bool is_fragmented(const heap::Domain& domain, heap::SizeClass size_class, size_t share);

// Closes those spans of the classes that have an eighth free or, if `thorough`, a page. They reopen
// lowest first, so ordinary turnover moves the live blocks to the lowest chunks.
void close_spans(heap::Domain& domain, const Classes& classes, bool thorough);

// Unmaps free chunks, highest first, with at most `bytes` resident in them. Returns how many were.
size_t release_chunks(heap::PageHeap& pages, size_t bytes);

struct Scraping {
  size_t idle_bytes;     // how many bytes of idle pages may go
  int least_age;         // in epochs since it was closed, of a span whose free pages go
  size_t least_gain;     // for which a huge page is split
  size_t spans_left;     // that may still be looked into
  bool pending = false;  // something will be due later
};

// Returns pages from chunks that are partly in use, highest first.
void scrape_chunks(heap::PageHeap& pages, Scraping& scraping);

// Puts chunks that have filled up again back on huge pages. True if more are waiting.
bool rejoin_chunks(heap::PageHeap& pages, bool collapse);

}  // namespace poolalloc::reclaim
