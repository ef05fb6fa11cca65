#include "heap/large.hpp"

#include <atomic>
#include <cstring>

#include "heap/arenas.hpp"
#include "heap/block.hpp"
#include "heap/direct.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kMaxRunAlignment = kChunkBytes;

size_t pages_for(size_t bytes) { return std::max<size_t>(divide_up(bytes, kPageBytes), 1); }

// Writing zeros is far cheaper than faulting pages in again, but it makes them all resident. So
// leave a sparse table to the kernel.
void clear(uintptr_t start, size_t bytes) {
  const bool purged = bytes >= kMiB && (start | bytes) % os::page_size() == 0 &&
                      !looks_filled(start, bytes) && os::purge(start, bytes);
  if (!purged) std::memset(pointer_to(start), 0, bytes);
}

void zero_dirty_pages(const Span& span) {
  for_each_chunk(span.start, span.pages, [](const Chunk& chunk, uint64_t mask) {
    for_each_run(chunk.dirty.get() & mask, [&](size_t first, size_t count) {
      clear(chunk.start + first * kPageBytes, count * kPageBytes);
    });
  });
}

void* allocate_run(uint32_t arena_index, const LargeRequest& request, Growth growth,
                   uint32_t shard) {
  Span* span = arena(arena_index)
                   .allocate_run(shard, {.pages = pages_for(request.bytes),
                                         .alignment = std::max(request.alignment, kPageBytes),
                                         .filling = request.filling,
                                         .growth = growth,
                                         .zeroed = request.zeroed});
  if (span == nullptr) return nullptr;
  span->arena = arena_index;
  span->note = request.note;
  span->requested = request.asked();
  if (request.zeroed) zero_dirty_pages(*span);
  return pointer_to(span->start);
}

void* resize_run(PageHeap& pages, Span& span, size_t bytes) {
  // A block that is growing keeps the slack that it was given; one that shrinks gives it up.
  const bool fits = bytes >= span.requested && bytes <= span.bytes();
  if (!fits && !pages.resize(span, pages_for(bytes))) return nullptr;
  span.requested = bytes;
  return pointer_to(span.start);
}

void* resize_mapping(Chunk& chunk, size_t bytes) {
  const size_t length = chunk.direct_bytes.load(std::memory_order_relaxed);
  void* block = nullptr;
  if (bytes > length) {
    // Ahead of the program, in whole huge pages; exactly, if address space is short.
    block = resize_direct(chunk, align_up(std::max(bytes, length + length / 8), kChunkBytes));
    if (block == nullptr) block = resize_direct(chunk, bytes);
  } else if (bytes >= chunk.direct_requested.get()) {
    block = pointer_to(chunk.direct_start.get());
  } else if (bytes >= kMinDirectBytes) {
    block = resize_direct(chunk, bytes);
  }
  if (block != nullptr) chunk_at(address_of(block)).direct_requested.set(bytes);
  return block;
}

}  // namespace

void* allocate_large(uint32_t arena_index, const LargeRequest& request, Growth growth,
                     uint32_t shard) {
  PageHeap& pages = arena(arena_index).pages;
  const bool must_map = request.alignment > kMaxRunAlignment;
  if (!must_map && !prefers_direct(request.bytes, request.filling)) {
    return allocate_run(arena_index, request, growth, shard);
  }
  // Resident pages beat a new mapping, unless they would have to be cleared.
  if (!must_map && !request.zeroed && request.bytes <= pages.idle_bytes()) {
    if (void* block = allocate_run(arena_index, request, Growth::kNone, shard)) return block;
  }
  if (growth != Growth::kAny) return nullptr;
  void* block = allocate_direct(request.bytes, request.alignment, request.filling, pages.node(),
                                request.note);
  if (block != nullptr) chunk_at(address_of(block)).direct_requested.set(request.asked());
  return block;
}

void free_large(void* block) {
  const uintptr_t address = address_of(block);
  if (Chunk* chunk = find_chunk(address)) {
    if (chunk->owner.get() != nullptr) {
      Span& span = span_at(address);
      // Of two frees that race, one wins here. Relaxed: a lock precedes any reuse of the run.
      Span::State expected = Span::State::kLarge;
      if (span.start == address &&
          std::atomic_ref(span.state)
              .compare_exchange_strong(expected, Span::State::kCached, std::memory_order_relaxed)) {
        learn_from_freed_block(address, span.requested);
        return arena(span.arena).release_run(span);
      }
    } else if (chunk->direct_start.get() == address && free_direct(*chunk)) {
      return;
    }
  }
  report_bad_pointer(block);
}

void* resize_large(void* block, size_t bytes) {
  Chunk& chunk = chunk_at(address_of(block));
  PageHeap* pages = chunk.owner.get();
  return pages != nullptr ? resize_run(*pages, span_at(address_of(block)), bytes)
                          : resize_mapping(chunk, bytes);
}

}  // namespace poolalloc::heap
