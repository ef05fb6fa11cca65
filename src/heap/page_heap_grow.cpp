// Mapping chunks.
#include "base/options.hpp"
#include "heap/domain.hpp"
#include "heap/page_map.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

// Mapping ahead saves system calls, and takes no memory.
constexpr size_t kMaxStepChunks = 16;

// Each border between chunks in different states may cost a mapping; the kernel allows 65,530.
constexpr ptrdiff_t kMaxBorders = 8192;
constinit std::atomic<ptrdiff_t> borders{0};

}  // namespace

bool PageHeap::may_add_mappings() { return borders.load(std::memory_order_relaxed) < kMaxBorders; }

void PageHeap::set_state(Region& region, size_t chunk, Chunk::State state) {
  const auto differing = [&] {
    const auto differs = [&](size_t other) {
      return region.chunks[other].state.get() != region.chunks[chunk].state.get() ? 1 : 0;
    };
    return (chunk != 0 ? differs(chunk - 1) : 0) + differs(chunk + 1);
  };
  const int before = differing();
  mapped_chunks_.subtract(region.chunks[chunk].mapped() ? 1 : 0);
  region.chunks[chunk].state.set(state);
  mapped_chunks_.add(region.chunks[chunk].mapped() ? 1 : 0);
  if (state == Chunk::State::kUnmapped) bounds_.forget(region.index);
  borders.fetch_add(differing() - before, std::memory_order_relaxed);
}

bool can_have_huge_pages() { return options.huge_pages && os::page_size() == kPageBytes; }

PageHeap::Claim PageHeap::claim_at(Region& region, size_t first, size_t count) {
  for (size_t i = first; i < first + count; ++i) set_state(region, i, Chunk::State::kClaimed);
  region.chunk_end.set(std::max<uint32_t>(region.chunk_end.get(), first + count));
  return {&region, first, count};
}

PageHeap::Claim PageHeap::claim_chunks(size_t needed, size_t wanted) {
  Claim claim{};
  const size_t regions = region_count_.load(std::memory_order_relaxed);
  bounds_.scan(Fit::kUnmapped, needed, regions, [&](size_t index) -> size_t {
    Region& region = *regions_[index];
    for (size_t first = region.first_chunk; first + needed <= kRegionChunks; ++first) {
      size_t count = 0;
      while (count < wanted && first + count < kRegionChunks &&
             region.chunks[first + count].state.get() == Chunk::State::kUnmapped) {
        ++count;
      }
      if (count >= needed) {
        claim = claim_at(region, first, count);
        return kUnknownBound;
      }
      first += count;
    }
    return needed - 1;
  });
  return claim;
}

bool PageHeap::add_region() {
  const auto has_room = [&] { return region_count_.load(std::memory_order_relaxed) < kMaxRegions; };
  Region* region = has_room() ? make_region(*this) : nullptr;
  const BriefGuard guard(lock_);
  if (region == nullptr || !has_room()) return false;
  region->index = region_count_.load(std::memory_order_relaxed);
  regions_[region->index] = region;
  bounds_.forget(region->index);
  region_count_.store(region->index + 1, std::memory_order_release);
  return true;
}

os::Placed PageHeap::map_chunks(const Claim& claim, size_t bytes) {
  Region& region = *claim.region;
  const auto map = [&](uintptr_t start, size_t length, bool huge) {
    const os::Placed placed = os::map_at(start, length);
    if (placed != os::Placed::kMapped) return placed;
    os::advise_huge(start, length, huge);
    os::prefer_node(start, length, domain_->binding());
    return placed;
  };
  const size_t end = claim.first + claim.count;
  for (size_t from = claim.first; from < end; ++from) {
    size_t to = from;
    while (to < end && !region.chunks[to].has_metadata.get()) ++to;
    if (to == from) continue;
    const os::Placed placed =
        map(address_of(&region.metadata(from)), (to - from) * metadata_stride, false);
    if (placed != os::Placed::kMapped) return placed;
    for (; from < to; ++from) region.chunks[from].has_metadata.set(true);
  }
  return map(region.chunk_start(claim.first), bytes,
             huge_faults_ && can_have_huge_pages() && bytes >= kChunkBytes);
}

void PageHeap::finish_mapping(const Claim& claim, os::Placed placed, size_t bytes) {
  if (placed == os::Placed::kOccupied) return;
  Chunk::State state = Chunk::State::kUnmapped;
  if (placed == os::Placed::kMapped) {
    const bool huge = huge_faults_ && can_have_huge_pages() && bytes >= kChunkBytes;
    state = huge ? Chunk::State::kHugePage : Chunk::State::kSmallPages;
  }
  for (size_t i = claim.first; i < claim.first + claim.count; ++i) {
    set_state(*claim.region, i, state);
    claim.region->chunks[i].pages.set(std::min(bytes, kChunkBytes) / kPageBytes);
  }
  if (placed != os::Placed::kMapped) return;
  usage.did_map(bytes);
  const size_t first = claim.first * kChunkPages;
  mark_free(*claim.region, first, first + bytes / kPageBytes);
}

// Maps ahead by an eighth. If the kernel refuses, it asks for just enough, and last for part of a
// chunk: the limit on locked memory is only a few chunks.
uintptr_t PageHeap::grow(size_t pages, size_t alignment) {
  const size_t least =
      align_up(pages * kPageBytes + minus_or_zero(alignment, kTileBytes), 64 * kKiB);
  const size_t needed = divide_up(least, kChunkBytes);
  size_t bytes =
      std::max(needed, std::min(used_bytes() / 8 / kChunkBytes, kMaxStepChunks)) * kChunkBytes;
  for (int new_regions = 0;;) {
    Claim claim{};
    {
      const BriefGuard guard(lock_);
      claim = claim_chunks(needed, divide_up(bytes, kChunkBytes));
    }
    if (claim.region == nullptr) {
      if (++new_regions > 8 || !add_region()) return 0;
      continue;
    }
    const size_t length = std::min(bytes, claim.count * kChunkBytes);
    const os::Placed placed = map_chunks(claim, length);
    const BriefGuard guard(lock_);
    finish_mapping(claim, placed, length);
    if (placed == os::Placed::kMapped) return take_fitting(pages, alignment, false);
    if (placed == os::Placed::kOccupied) continue;
    bytes = claim.count > needed ? needed * kChunkBytes : length / 2;
    if (bytes < least) return 0;
  }
}

void PageHeap::bind(os::NodeId node) {
  ChunkCursor cursor;
  walk(cursor, [&](const Region& region, size_t chunk) {
    os::prefer_node(region.chunk_start(chunk), region.chunks[chunk].pages.get() * kPageBytes, node);
    return true;
  });
}

}  // namespace poolalloc::heap
