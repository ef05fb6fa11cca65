// Giving pages back to the kernel, and changing the size of pages.
// Rare code: see preload/rare_code.ld.
#include <utility>

#include "heap/page_heap.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kMaxUnmappedChunks = 16;

bool all_free(const Chunk& chunk) {
  return chunk.mapped() && chunk.free_pages.get() == chunk.pages.get();
}

// The bitmaps of 16 tiles fill a page, and `free` has two words for them.
void purge_bitmaps(const ChunkMetadata& metadata, const uint64_t* free) {
  for (size_t i = 0; i < kChunkWords && os::page_size() == kPageBytes; i += 2) {
    if (~(free[i] & free[i + 1]) == 0) os::purge(address_of(metadata.free_bits[i * 8]), kPageBytes);
  }
}

}  // namespace

size_t PageHeap::age() {
  const Guard guard(lock_);
  shed_bytes_.set(0);
  regretted_bytes_.set(0);
  const size_t idle = idle_pages_.get();
  const size_t least = std::min({least_idle_[0], least_idle_[1], idle});
  least_idle_[1] = std::exchange(least_idle_[0], idle);
  return least * kPageBytes;
}

size_t PageHeap::unmap(Region& region, size_t chunk, size_t most) {
  size_t first = chunk;
  size_t idle = 0;
  size_t pages = 0;
  bool keep_mapping = false;
  {
    const Guard guard(lock_);
    if (!all_free(region.chunks[chunk])) return 0;
    idle = region.chunks[chunk].idle_pages.get();
    while (first != 0 && chunk - first + 1 < kMaxUnmappedChunks &&
           region.chunks[first - 1].free_pages.get() == kChunkPages &&
           (idle + region.chunks[first - 1].idle_pages.get()) * kPageBytes <= most) {
      idle += region.chunks[--first].idle_pages.get();
    }
    pages = (chunk - first) * kChunkPages + region.chunks[chunk].pages.get();
    keep_mapping = !may_add_mappings() && region.chunks[chunk + 1].mapped();
    if (keep_mapping && idle == 0) return 0;
    mark_used(region, first * kChunkPages, first * kChunkPages + pages);
    for (size_t& least : least_idle_) least = excess(least, idle);
  }
  const uintptr_t start = region.chunk_start(first);
  // Another mapping may take the addresses at once, and must not be taken for ours.
  Chunk::State states[kMaxUnmappedChunks];
  const auto exchange_states = [&] {
    const Guard guard(lock_);
    for (size_t i = first; i <= chunk; ++i) {
      const Chunk::State old = region.chunks[i].state.get();
      set_state(region, i, std::exchange(states[i - first], old));
    }
  };
  std::fill(std::begin(states), std::end(states), Chunk::State::kClaimed);
  exchange_states();
  os::purge(address_of(&region.metadata(first)), (chunk + 1 - first) * metadata_stride);
  const bool unmapped = !keep_mapping && os::unmap(start, pages * kPageBytes);
  const size_t freed = unmapped ? idle * kPageBytes : purge(start, pages * kPageBytes);
  if (unmapped) {
    for (size_t i = first * kChunkWords; i < (chunk + 1) * kChunkWords; ++i) {
      region.bits[i].dirty.store(0, std::memory_order_relaxed);
      region.bits[i].backed.store(0, std::memory_order_relaxed);
    }
    usage.shrank(freed);
    usage.did_unmap(pages * kPageBytes);
    std::fill(std::begin(states), std::end(states), Chunk::State::kUnmapped);
  }
  for (size_t i = first; i <= chunk && freed != 0; ++i) region.chunks[i].unsplit.set(false);
  exchange_states();
  if (!unmapped) {
    const Guard guard(lock_);
    mark_free(region, first * kChunkPages, first * kChunkPages + pages);
  }
  return freed;
}

size_t PageHeap::release(Region& region, size_t chunk) {
  if (region.chunks[chunk].idle_pages.get() == 0) return 0;
  split(region, chunk);
  uint64_t taken[kChunkWords];
  // Calls visit(first page, end) for each run of the pages taken.
  const auto for_each_taken = [&](auto visit) {
    const auto word = [&](size_t i) { return taken[i]; };
    for_each_run(kChunkWords, word, [&](size_t first, size_t count) {
      visit(chunk * kChunkPages + first, chunk * kChunkPages + first + count);
    });
  };
  {
    const Guard guard(lock_);
    for (size_t i = 0; i < kChunkWords; ++i) {
      taken[i] = region.bits[chunk * kChunkWords + i].free.get();
    }
    for_each_taken([&](size_t first, size_t end) { mark_used(region, first, end); });
  }
  size_t freed = 0;
  for_each_taken([&](size_t first, size_t end) {
    freed += purge(region.start() + first * kPageBytes, (end - first) * kPageBytes);
  });
  if (freed >= kTileBytes) purge_bitmaps(region.metadata(chunk), taken);
  const Guard guard(lock_);
  for_each_taken([&](size_t first, size_t end) { mark_free(region, first, end); });
  for (size_t& least : least_idle_) least = excess(least, freed / kPageBytes);
  return freed;
}

// Without the advice, the kernel would in time fill the chunk again to make a huge page of it.
void PageHeap::split(Region& region, size_t chunk) {
  size_t first = chunk;
  size_t end = chunk + 1;
  const auto is_huge = [&](size_t i) {
    return region.chunks[i].state.get() == Chunk::State::kHugePage;
  };
  if (is_huge(chunk)) {
    {
      const Guard guard(lock_);
      // Short of mappings, the advice goes to the neighbours too. They keep the pages they have.
      while (!may_add_mappings() && first != 0 && is_huge(first - 1)) --first;
      while (!may_add_mappings() && is_huge(end)) ++end;
      for (size_t i = first; i < end; ++i) set_state(region, i, Chunk::State::kSmallPages);
    }
    os::advise_huge(region.chunk_start(first), (end - first) * kChunkBytes, false);
  }
  if (region.chunks[chunk].unsplit.get()) {
    os::split_huge_page(region.chunk_start(chunk));
    region.chunks[chunk].unsplit.set(false);
  }
}

bool PageHeap::rejoin(Region& region, size_t index) {
  const Chunk& chunk = region.chunks[index];
  if (chunk.state.get() != Chunk::State::kSmallPages || chunk.pages.get() != kChunkPages ||
      !wants_huge_pages() || !may_add_mappings()) {
    return false;
  }
  size_t in_use = 0;
  for (size_t i = index * kChunkWords; i < (index + 1) * kChunkWords; ++i) {
    const PageBits& bits = region.bits[i];
    in_use += std::popcount(bits.backed.load(std::memory_order_relaxed) & ~bits.free.get());
  }
  if (in_use < kChunkPages - kChunkPages / 16) return false;
  {
    const Guard guard(lock_);
    set_state(region, index, Chunk::State::kHugePage);
    back_chunk(region, index);
  }
  os::advise_huge(region.chunk_start(index), kChunkBytes, true);
  return true;
}

}  // namespace poolalloc::heap
