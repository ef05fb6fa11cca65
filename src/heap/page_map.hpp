// From any address to its region and its tag. Reads take no lock.
#pragma once

#include "heap/region.hpp"

namespace poolalloc::heap {

inline constexpr int kAddressBits = 48;

// Regions follow one another from `window_start`, and so do their tags. That lets free find a tag
// with one load, however big the heap. Only a region that had to go elsewhere is left out.
struct Window {
  Relaxed<uintptr_t> low;   // above the first region's start while the regions before it are frozen
  Relaxed<uintptr_t> high;  // only grows, and only after the tags are mapped
  uintptr_t tags;           // where the tag of address 0 would be
};

// The frozen part of the window.
inline constinit uintptr_t window_start = 0;
inline constinit Relaxed<size_t> frozen_bytes;
inline bool is_frozen(uintptr_t address) { return address - window_start < frozen_bytes.get(); }

// A bit for each region, set once its Region is ready. Regions are never removed.
extern std::atomic<uint64_t> known_regions[(size_t{1} << kAddressBits) / kRegionBytes / 64];

inline Region* find_region(uintptr_t address) {
  const size_t index = address / kRegionBytes;
  // Acquire: the thread that made the region may be unrelated to this one.
  const bool known = address >> kAddressBits == 0 &&
                     (known_regions[index / 64].load(std::memory_order_acquire) >> index % 64) % 2;
  return known ? &region_at(address) : nullptr;
}

inline Tag tag_at(uintptr_t address) {
  const Region* region = find_region(address);
  return region == nullptr ? 0 : region->tags[tile_index(address)].get();
}

// The Span of the address's tile; null if no page heap has the address.
inline Span* find_span(uintptr_t address) {
  const Region* region = find_region(address);
  const size_t chunk = std::min(chunk_index(address), kRegionChunks);
  return region != nullptr && region->chunks[chunk].mapped() ? &span_at(address) : nullptr;
}

inline void set_tags(const Span& span, Tag tag) {
  Relaxed<uint16_t>* tags = &region_at(span.start).tags[tile_index(span.start)];
  for (size_t i = 0; i < span.pages / kTilePages; ++i) tags[i].set(tag);
}

// Call once, before any region is made. `window` is kept up to date from then on.
void open_window(Window& window);

// Takes all regions that there are out of the window, or puts them back.
void freeze_regions(bool frozen);

// Null if memory has run out.
Region* make_region(PageHeap& owner);

}  // namespace poolalloc::heap
