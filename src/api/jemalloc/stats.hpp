// The census in jemalloc's terms. As there, the figures stand still until they are refreshed, so a
// caller that reads hundreds of them pays for one census.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/relaxed.hpp"
#include "base/text.hpp"
#include "stats/census.hpp"

namespace poolalloc::api::jemalloc {

// The release whose interface we follow, as callers parse that, and then who really answers.
inline constexpr char kVersion[] = "5.3.0-poolalloc-" POOLALLOC_VERSION;

// A bin is a size class, a slab is a span, and a region is a block.
inline constexpr size_t kBinCount = stats::Census::class_count;

// No lock: refreshes that race leave each figure from one or the other, and a fork finds none held.
struct Figures {
  struct Bin {
    Relaxed<size_t> size;
    Relaxed<size_t> slab_regions;
    Relaxed<size_t> regions;
    Relaxed<size_t> slabs;
  };

  Relaxed<size_t> allocated;
  Relaxed<size_t> small_allocated;
  Relaxed<size_t> large_allocated;
  Relaxed<size_t> active;
  Relaxed<size_t> metadata;
  Relaxed<size_t> resident;  // jemalloc's "mapped" too
  Relaxed<size_t> retained;
  Bin bins[kBinCount];
};

// Those of the last refresh. The first call makes one.
const Figures& figures();

void refresh_figures();
uint64_t refresh_count();

// Refreshes, and writes what malloc_stats_print shows. `letters` are its options.
void write_report(Text& out, std::string_view letters, unsigned arena_count);

}  // namespace poolalloc::api::jemalloc
