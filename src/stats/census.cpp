#include "stats/census.hpp"

#include "cache/chains.hpp"
#include "cache/lifecycle.hpp"
#include "cache/private_cache.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "stats/batches.hpp"

namespace poolalloc::stats {
namespace {

using namespace cache;
using namespace heap;

// Leaves each node's `in_use` at what is handed out to the caches or the program.
void count_domain(Domain& domain, Census& census) {
  Census::Node& node = census.nodes[domain.node()];
  size_t gaps = 0;
  for (SizeClass c = kFirstClass; c < kSmallEnd; ++c) {
    const ClassInfo& info = kClasses[c];
    const size_t spans = domain.spans[c].span_count();
    const size_t free = std::min(domain.spans[c].free_blocks(), spans * info.span_blocks);
    Census::Class& counted = census.classes[c - kFirstClass];
    counted.spans += spans;
    counted.in_use += (spans * info.span_blocks - free) * info.bytes;
    counted.cached += free * info.bytes;
    node.in_use += (spans * info.span_blocks - free) * info.bytes;
    gaps += free * info.bytes;
  }
  size_t backed = 0;
  for (PageHeap* pages : {&domain.huge_pages, &domain.small_pages}) {
    const size_t bytes = pages->backed_bytes.load(std::memory_order_relaxed);
    backed += bytes;
    // At most: only spans of many blocks have bitmaps.
    census.metadata += pages->mapped_chunks() * sizeof(ChunkMetadata::spans) +
                       bytes / (kChunkBytes / sizeof(ChunkMetadata::free_bits));
  }
  const size_t idle = domain.idle_bytes() + domain.spare.bytes();
  // Pages in use that are not resident lie in the gaps, but for the ends of a few runs.
  gaps = minus_or_zero(gaps, minus_or_zero(domain.used_bytes() + domain.idle_bytes(), backed));
  node.node = domain.binding();
  node.in_use += domain.large_bytes.load(std::memory_order_relaxed);
  node.cached += idle + gaps;
  node.resident += backed;
  census.gap_bytes += gaps;
  census.free_page_bytes += idle;
}

void count_batch(uint32_t index, SizeClass size_class, Batch batch, Census& census) {
  const size_t bytes = batch.count() * kClasses[size_class].bytes;
  Census::Node& node = census.nodes[std::min<size_t>(index, census.node_count - 1)];
  node.in_use = minus_or_zero(node.in_use, bytes);
  node.cached += bytes;
  (size_class < kSmallEnd ? census.cached_block_bytes : census.free_page_bytes) += bytes;
  if (size_class >= kSmallEnd) return;
  Census::Class& counted = census.classes[size_class - kFirstClass];
  counted.in_use = minus_or_zero(counted.in_use, bytes);
  counted.cached += bytes;
}

}  // namespace

void take_census(Census& census) {
  census = {};
  census.no_rseq_reason = no_rseq_reason();
  census.direct_blocks = direct_block_count();
  census.nodes[0].in_use = census.direct_bytes = direct_usable_bytes();
  census.nodes[0].resident = direct_block_bytes();
  census.node_count = node_count();
  for_each_domain([&](Domain& domain) { count_domain(domain, census); });

  // Which classes the gaps are in that are not resident is not known, so each gets its share.
  size_t all_gaps = 0;
  for (const Census::Class& counted : census.classes) all_gaps += counted.cached;
  const double resident_share =
      static_cast<double>(census.gap_bytes) / static_cast<double>(all_gaps + 1);
  for (SizeClass c = kFirstClass; c < kSmallEnd; ++c) {
    Census::Class& counted = census.classes[c - kFirstClass];
    counted.block_size = kClasses[c].bytes;
    counted.span_blocks = kClasses[c].span_blocks;
    if (census.gap_bytes != all_gaps) {
      counted.cached = static_cast<uint64_t>(static_cast<double>(counted.cached) * resident_share);
    }
  }
  for_each_batch(
      [&](uint32_t node, SizeClass c, Batch batch) { count_batch(node, c, batch, census); });
  for (size_t i = 0; i < census.node_count; ++i) {
    Census::Node& node = census.nodes[i];
    node.resident = std::max(node.resident, node.in_use + node.cached);
    census.in_use += node.in_use;
    census.cached += node.cached;
    census.resident += node.resident;
  }

  census.returned = usage.returned();
  census.peak = std::max(usage.peak(), census.resident);
  census.mapped = usage.mapped();
  const pool::Counters counters = chain_counters();
  census.batches = {counters.head, counters.stolen, counters.victim,
                    uncached_span_batches.load(std::memory_order_relaxed)};
  census.probes = counters.probes;
  for (const PrivateCache* cache = first_cache(); cache != nullptr; cache = cache->next) {
    census.batches.spans += cache->span_batches.get();
  }
}

size_t count_free_runs() {
  size_t runs = 0;
  for_each_domain([&](Domain& domain) {
    for (PageHeap* pages : {&domain.huge_pages, &domain.small_pages}) {
      ChunkCursor cursor;
      pages->walk(cursor, [&](const Region& region, size_t chunk) {
        for (size_t i = chunk * kChunkWords; i < (chunk + 1) * kChunkWords; ++i) {
          const uint64_t free = region.bits[i].free.get();
          runs += std::popcount(free & ~(free >> 1 | region.bits[i + 1].free.get() << 63));
        }
        return true;
      });
    }
  });
  return runs;
}

}  // namespace poolalloc::stats
