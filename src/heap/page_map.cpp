#include "heap/page_map.hpp"

#include "os/memory.hpp"
#include "os/process.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kRegionTiles = kRegionBytes / kTileBytes;
constexpr size_t kTagBytes = kRegionTiles * sizeof(uint16_t);
// Their tags fill the gibibyte before the first.
constexpr size_t kWindowRegions = kRegionBytes / kTagBytes;

constinit Window* window = nullptr;
constinit uint32_t first_chunk = 0;
constinit std::atomic<size_t> next_slot{0};
// A bit for each slot of the window whose tags are mapped.
constinit std::atomic<uint64_t> tagged_slots[kWindowRegions / 64] = {};
constinit std::atomic<size_t> window_slots{0};

uintptr_t slot_tags(size_t slot) { return window_start - kRegionBytes + slot * kTagBytes; }

// Slots may be ready out of order. Sequentially consistent, so that of two threads that finish
// together at least one sees both, and the last store to the window is the widest.
void widen_window(size_t ready) {
  tagged_slots[ready / 64].fetch_or(uint64_t{1} << ready % 64);
  size_t slots = window_slots.load();
  while (slots < kWindowRegions && (tagged_slots[slots / 64].load() >> slots % 64) % 2 != 0) {
    if (window_slots.compare_exchange_strong(slots, slots + 1)) ++slots;
  }
  do {
    slots = window_slots.load();
    window->high.set(window_start + slots * kRegionBytes);
  } while (window_slots.fetch_add(0) != slots);
}

os::Placed map_table(uintptr_t start, size_t bytes) {
  const os::Placed placed = os::map_at(start, bytes);
  if (placed == os::Placed::kMapped) os::advise_huge(start, bytes, false);
  return placed;
}

// With `tags` 0 the region gets its own.
os::Placed place_region(uintptr_t start, uintptr_t tags, PageHeap& owner) {
  if (start >> kAddressBits != 0 || find_region(start) != nullptr) return os::Placed::kOccupied;
  const uintptr_t header = start + Region::kOffset;
  const size_t bytes = tags != 0 ? sizeof(Region) : Region::kTagsOffset + kTagBytes;
  const os::Placed placed = map_table(header, align_up(bytes, os::page_size()));
  if (placed != os::Placed::kMapped) return placed;
  Region& region = region_at(start);
  region.owner = &owner;
  region.first_chunk = first_chunk;
  region.tags = pointer_to<Relaxed<uint16_t>>(tags != 0 ? tags : header + Region::kTagsOffset);
  const size_t index = start / kRegionBytes;
  known_regions[index / 64].fetch_or(uint64_t{1} << index % 64, std::memory_order_release);
  return placed;
}

// Wherever the kernel has room.
Region* make_stray_region(PageHeap& owner) {
  // A region that is mostly unmapped looks like room too, hence the wider tries.
  for (size_t regions = 2; regions <= 64; regions *= 2) {
    const uintptr_t room = os::find_room(regions * kRegionBytes);
    for (size_t i = 0; room != 0 && i + 1 < regions; ++i) {
      const uintptr_t start = align_up(room, kRegionBytes) + i * kRegionBytes;
      if (place_region(start, 0, owner) == os::Placed::kMapped) return &region_at(start);
    }
  }
  return nullptr;
}

}  // namespace

constinit std::atomic<uint64_t> known_regions[(size_t{1} << kAddressBits) / kRegionBytes / 64] = {};

// The kernel fills the address space from the top, so the window starts at a random place in its
// second eighth. Sanitizers and emulators may have claimed that; they leave room near the top.
void open_window(Window& opened) {
  window = &opened;
  metadata_stride = align_up(sizeof(ChunkMetadata), os::page_size());
  const uintptr_t top = os::find_room(os::page_size());
  const uint64_t random = os::random_bits();
  first_chunk = random % 32;
  const uintptr_t low = top / 8 + random % (top / 8 + 1);
  for (const uintptr_t wish : {low, minus_or_zero(top, 256 * kGiB), top / 2, top + 16 * kGiB}) {
    if (wish < 8 * kGiB) continue;
    window_start = align_down(wish, kRegionBytes);
    window->tags = slot_tags(0) - window_start / kTileBytes * sizeof(uint16_t);
    window->low.set(window_start);
    if (map_table(slot_tags(0), kTagBytes) == os::Placed::kMapped) return widen_window(0);
  }
  window_start = 0;
}

void freeze_regions(bool frozen) {
  if (window_start == 0) return;
  frozen_bytes.set(frozen ? std::min(next_slot.load(), kWindowRegions) * kRegionBytes : 0);
  window->low.set(window_start + frozen_bytes.get());
}

Region* make_region(PageHeap& owner) {
  constexpr int kTries = 8;
  for (int i = 0; i < kTries && window_start != 0; ++i) {
    size_t slot = next_slot.fetch_add(1, std::memory_order_relaxed);
    if (slot >= kWindowRegions) break;
    os::Placed placed =
        slot < window_slots.load() ? os::Placed::kMapped : map_table(slot_tags(slot), kTagBytes);
    const uintptr_t start = window_start + slot * kRegionBytes;
    if (placed == os::Placed::kMapped) {
      widen_window(slot);
      placed = place_region(start, slot_tags(slot), owner);
    }
    if (placed == os::Placed::kMapped) return &region_at(start);
    if (placed == os::Placed::kRefused) {
      // Keep the slot for a later call, or the window would end here.
      size_t after = slot + 1;
      next_slot.compare_exchange_strong(after, slot, std::memory_order_relaxed);
      return nullptr;
    }
  }
  return make_stray_region(owner);
}

}  // namespace poolalloc::heap
