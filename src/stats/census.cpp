#include "stats/census.hpp"

#include "cache/lifecycle.hpp"
#include "cache/private_cache.hpp"
#include "cache/shared.hpp"
#include "heap/direct.hpp"
#include "heap/usage.hpp"
#include "stats/batches.hpp"

namespace poolalloc::stats {
namespace {

using namespace cache;
using namespace heap;

struct Tally {
  size_t backed_bytes;
  size_t metadata_bytes;
  size_t free_runs;
};

Tally tally(PageHeap& pages) {
  Tally sum{};
  pages.for_each_chunk([&](const Region& region, size_t chunk) {
    size_t backed = 0;
    for (size_t i = chunk * kChunkWords; i < (chunk + 1) * kChunkWords; ++i) {
      const uint64_t free = region.bits[i].free.get();
      sum.free_runs += std::popcount(free & ~(free >> 1 | region.bits[i + 1].free.get() << 63));
      backed += std::popcount(region.bits[i].backed.load(std::memory_order_relaxed));
    }
    sum.backed_bytes += backed * kPageBytes;
    // At most: only spans of many blocks have bitmaps.
    sum.metadata_bytes +=
        sizeof(ChunkMetadata::spans) + backed * sizeof(ChunkMetadata::free_bits) / kChunkPages;
    return true;
  });
  return sum;
}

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
  for (PageHeap* pages : {&domain.filled, &domain.sparse}) {
    const Tally sum = tally(*pages);
    backed += sum.backed_bytes;
    census.free_runs += sum.free_runs;
    census.metadata += sum.metadata_bytes;
  }
  const size_t idle = domain.idle_bytes() + domain.spare_bytes();
  // Pages in use that are not resident lie in the gaps, but for the ends of a few runs.
  gaps = excess(gaps, excess(domain.used_bytes() + domain.idle_bytes(), backed));
  node.node = domain.binding();
  node.in_use += excess(domain.large_bytes.load(std::memory_order_relaxed), domain.spare_bytes());
  node.cached += idle + gaps;
  node.resident += backed;
  census.gap_bytes += gaps;
  census.free_page_bytes += idle;
}

void count_caches(SizeClass size_class, Census& census) {
  const bool small = size_class < kSmallEnd;
  const size_t bytes = kClasses[size_class].bytes;
  size_t blocks = 0;
  for_each_batch(size_class, [&](uint32_t index, Batch batch) {
    Census::Node& node = census.nodes[std::min<size_t>(index, census.node_count - 1)];
    node.in_use = excess(node.in_use, batch.count() * bytes);
    node.cached += batch.count() * bytes;
    blocks += batch.count();
  });
  (small ? census.cached_block_bytes : census.free_page_bytes) += blocks * bytes;
  if (!small) return;
  Census::Class& counted = census.classes[size_class - kFirstClass];
  counted.in_use = excess(counted.in_use, blocks * bytes);
  counted.cached += blocks * bytes;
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
  for (SizeClass c = kFirstClass; c < kClassEnd; ++c) count_caches(c, census);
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

}  // namespace poolalloc::stats
