// Giving pages back to the kernel, and changing the size of pages.
// Rare code: see preload/rare_code.ld.
#include "heap/page_heap.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

// In one system call.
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

// For chunks that were unmapped. Returns the bytes that were resident.
size_t forget_pages(Region& region, size_t first, size_t end) {
  size_t backed = 0;
  for (size_t i = first * kChunkWords; i < end * kChunkWords; ++i) {
    region.bits[i].dirty.store(0, std::memory_order_relaxed);
    backed += std::popcount(region.bits[i].backed.exchange(0, std::memory_order_relaxed));
  }
  count_backed(region, backed, false);
  return backed * kPageBytes;
}

}  // namespace

size_t PageHeap::age() {
  const BriefGuard guard(lock_);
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
  Chunk::State states[kMaxUnmappedChunks];
  {
    const BriefGuard guard(lock_);
    if (!all_free(region.chunks[chunk])) return 0;
    idle = region.chunks[chunk].idle_pages.get();
    while (first != 0 && chunk - first + 1 < kMaxUnmappedChunks &&
           region.chunks[first - 1].free_pages.get() == kChunkPages &&
           region.chunks[first - 1].unsplit.get() == region.chunks[chunk].unsplit.get() &&
           (idle + region.chunks[first - 1].idle_pages.get()) * kPageBytes <= most) {
      idle += region.chunks[--first].idle_pages.get();
    }
    pages = (chunk - first) * kChunkPages + region.chunks[chunk].pages.get();
    keep_mapping = !may_add_mappings() && region.chunks[chunk + 1].mapped();
    if (keep_mapping && idle == 0) return 0;
    mark_used(region, first * kChunkPages, first * kChunkPages + pages);
    for (size_t& least : least_idle_) least = minus_or_zero(least, idle);
    // Another mapping may take the addresses at once, and must not be taken for ours.
    for (size_t i = first; i <= chunk; ++i) {
      states[i - first] = region.chunks[i].state.get();
      set_state(region, i, Chunk::State::kClaimed);
    }
  }
  const uintptr_t start = region.chunk_start(first);
  os::purge(address_of(&region.metadata(first)), (chunk + 1 - first) * metadata_stride);
  const bool unmapped = !keep_mapping && os::unmap(start, pages * kPageBytes);
  const size_t freed =
      unmapped ? forget_pages(region, first, chunk + 1) : purge(start, pages * kPageBytes);
  if (unmapped) usage.did_unmap(pages * kPageBytes);
  const BriefGuard guard(lock_);
  for (size_t i = first; i <= chunk; ++i) {
    if (unmapped || freed != 0) region.chunks[i].unsplit.set(false);
    if (unmapped) region.chunks[i].was_huge.set(false);
    set_state(region, i, unmapped ? Chunk::State::kUnmapped : states[i - first]);
  }
  if (!unmapped) mark_free(region, first * kChunkPages, first * kChunkPages + pages);
  return freed;
}

size_t PageHeap::release(Region& region, size_t chunk, size_t& calls) {
  if (region.chunks[chunk].idle_pages.get() == 0) return 0;
  if (region.chunks[chunk].was_huge.get()) split(region, chunk);
  uint64_t taken[kChunkWords];
  // Calls visit(first page, end) for each run of the pages taken.
  const auto for_each_taken = [&](auto visit) {
    const auto word = [&](size_t i) { return taken[i]; };
    for_each_run(kChunkWords, word, [&](size_t first, size_t count) {
      visit(chunk * kChunkPages + first, chunk * kChunkPages + first + count);
    });
  };
  {
    const BriefGuard guard(lock_);
    for (size_t i = 0; i < kChunkWords; ++i) {
      taken[i] = region.bits[chunk * kChunkWords + i].free.get();
    }
    for_each_taken([&](size_t first, size_t end) { mark_used(region, first, end); });
  }
  size_t freed = 0;
  for_each_taken([&](size_t first, size_t end) {
    const uintptr_t start = region.start() + first * kPageBytes;
    if (calls == 0 || heap::backed_bytes(start, (end - first) * kPageBytes) == 0) return;
    --calls;
    freed += purge(start, (end - first) * kPageBytes);
  });
  if (freed >= kTileBytes) purge_bitmaps(region.metadata(chunk), taken);
  const BriefGuard guard(lock_);
  for_each_taken([&](size_t first, size_t end) { mark_free(region, first, end); });
  for (size_t& least : least_idle_) least = minus_or_zero(least, freed / kPageBytes);
  return freed;
}

// Without the advice, the kernel would in time fill the chunk again to make a huge page of it.
void PageHeap::split(Region& region, size_t chunk) {
  size_t first = chunk;
  size_t end = chunk + 1;
  const auto is_huge = [&](size_t i) {
    return region.chunks[i].state.get() == Chunk::State::kHugePage;
  };
  bool unsplit = false;
  {
    const BriefGuard guard(lock_);
    if (!is_huge(chunk)) end = first;
    // Short of mappings, the advice goes to the neighbours too. They keep the pages they have.
    while (!may_add_mappings() && first != end && first != 0 && is_huge(first - 1)) --first;
    while (!may_add_mappings() && first != end && is_huge(end)) ++end;
    for (size_t i = first; i < end; ++i) set_state(region, i, Chunk::State::kSmallPages);
    unsplit = region.chunks[chunk].unsplit.get();
    region.chunks[chunk].unsplit.set(false);
  }
  if (first != end) os::advise_huge(region.chunk_start(first), (end - first) * kChunkBytes, false);
  // After a fork the first page may be a copy, so the advice must go to the others too.
  const bool forked = region.chunks[chunk].forks.get() != fork_count.get();
  if (unsplit)
    os::split_huge_page(region.chunk_start(chunk), forked ? kChunkBytes - kPageBytes : 1);
}

bool PageHeap::promote(Region& region, size_t index) {
  {
    const BriefGuard guard(lock_);
    const Chunk& chunk = region.chunks[index];
    if (chunk.state.get() != Chunk::State::kSmallPages || chunk.pages.get() != kChunkPages ||
        !can_have_huge_pages() || !may_add_mappings()) {
      return false;
    }
    set_state(region, index, Chunk::State::kHugePage);
    back_chunk(region, index);
  }
  os::advise_huge(region.chunk_start(index), kChunkBytes, true);
  return true;
}

void PageHeap::wipe(uintptr_t start, size_t bytes) {
  Region& region = region_at(start);
  for (size_t chunk = chunk_index(start); chunk <= chunk_index(start + bytes - 1); ++chunk) {
    if (region.chunks[chunk].was_huge.get()) split(region, chunk);
  }
  purge(start, bytes);
}

}  // namespace poolalloc::heap
