// How PageHeap returns memory to the kernel.
#include "heap/address_space.hpp"
#include "heap/page_heap.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

// Old idle pages are left inside their huge pages, up to this share of the resident heap.
constexpr size_t kToleratedShare = 32;

// Drops the pages that share a kernel page with one outside the mask.
uint64_t whole_kernel_pages(uint64_t mask) {
  const size_t group = os::page_size() / kPageBytes;
  for (size_t first = 0; group > 1 && first < kChunkPages; first += group) {
    const uint64_t pages = bit_range(first, group);
    if ((mask & pages) != pages) mask &= ~pages;
  }
  return mask;
}

struct Selection {
  uint64_t pages;    // free ones
  bool keep_listed;  // look at this chunk again
};

}  // namespace

// Never waits for one lock while holding the other; see Lock.
void PageHeap::lock_both() {
  for (lock_.lock(); !purge_lock_.try_lock(); lock_.lock()) {
    lock_.unlock();
    await_purge();
  }
}

// Books the outcome of the last madvise. Requires both locks.
void PageHeap::settle_purge() {
  Chunk* chunk = purge_.chunk;
  purge_.chunk = nullptr;
  if (chunk == nullptr || !purge_.succeeded) return;
  const size_t pages = std::popcount(purge_.pages & chunk->backed);
  chunk->backed &= ~purge_.pages;
  chunk->dirty.set(chunk->dirty.get() & ~purge_.pages);
  idle_pages_.subtract(pages);
  usage.shrank(pages * kPageBytes);
  if (purge_.pages == kWholeChunk) {
    purge_metadata(*chunk, is_free(chunk->start - 1) && is_free(chunk->start + kChunkBytes));
  }
}

// Visits each listed chunk once, and holds no lock for longer than one chunk takes.
template <typename Select>
void PageHeap::purge_pass(size_t bytes, Select select) {
  lock_both();
  settle_purge();
  for (size_t left = listed_chunks_; left != 0 && bytes != 0 && !idle_chunks_.empty(); --left) {
    Chunk& chunk = *idle_chunks_.front();
    const Selection selection = select(chunk);
    unlist(chunk);
    if (selection.keep_listed) list(chunk);
    const uint64_t pages = whole_kernel_pages(selection.pages);
    if (pages != 0) {
      if (pages != kWholeChunk && chunk.advice == Chunk::Advice::kHugePage) {
        advise(chunk.start, kChunkBytes, Chunk::Advice::kBroken);
      }
      chunk.dirty.set(chunk.dirty.get() | pages);  // a failed purge may leave a mark
      purge_ = {&chunk, pages, true};
      bytes = excess(bytes, std::popcount(pages & chunk.backed) * kPageBytes);
    }
    const uintptr_t start = chunk.start;
    lock_.unlock();
    for_each_run(pages, [&](size_t first, size_t count) {
      if (!os::purge(start + first * kPageBytes, count * kPageBytes)) purge_.succeeded = false;
    });
    purge_lock_.unlock();
    lock_both();
    settle_purge();
  }
  purge_lock_.unlock();
  lock_.unlock();
}

bool PageHeap::age() {
  bool pending = false;
  const size_t resident_pages = used_pages_.get() + idle_pages_.get();
  size_t tolerated = 0;
  purge_pass(SIZE_MAX, [&](Chunk& chunk) {
    const uint64_t idle = chunk.idle();
    const uint64_t old = chunk.aged[1] & idle;
    chunk.aged[1] = chunk.aged[0] & idle;
    chunk.aged[0] = idle;
    const bool huge = chunk.advice == Chunk::Advice::kHugePage;
    if (old != idle) {
      pending = true;
      // A huge page that is wholly free will go in one piece.
      const bool wait = huge && chunk.free == kWholeChunk;
      if (wait || old == 0) return Selection{0, true};
    }
    // One call over a whole chunk also frees its page table, which makes way for a huge page.
    if (old == idle && chunk.free == kWholeChunk) return Selection{kWholeChunk, false};
    if (old == 0) return Selection{0, false};
    if (huge && tolerated + std::popcount(old) <= resident_pages / kToleratedShare) {
      tolerated += std::popcount(old);
      return Selection{0, true};
    }
    // With its unbacked neighbours, which may share a kernel page or join two runs into one call.
    return Selection{old | ~chunk.backed, old != idle};
  });
  // The heap may have shrunk meanwhile, and the share with it.
  return pending || tolerated > (used_pages_.get() + idle_pages_.get()) / kToleratedShare;
}

void PageHeap::purge(size_t bytes, bool whole_chunks_only) {
  // A child of fork comes here, perhaps from a signal handler that interrupted a change of ours.
  if (lock_.held_by_caller() || purge_lock_.held_by_caller()) return;
  purge_pass(bytes, [&](const Chunk& chunk) {
    if (chunk.free == kWholeChunk) return Selection{kWholeChunk, false};
    if (chunk.idle() == 0) return Selection{0, false};
    return whole_chunks_only ? Selection{0, true} : Selection{chunk.free, false};
  });
}

void PageHeap::break_huge_pages(const Span& span) {
  const Guard guard(lock_);
  for_each_chunk(span.start, span.pages, [&](const Chunk& chunk, uint64_t) {
    if (chunk.advice == Chunk::Advice::kHugePage) {
      advise(chunk.start, kChunkBytes, Chunk::Advice::kBroken);
    }
  });
}

void PageHeap::unmap_free_chunks() {
  lock_both();
  settle_purge();
  runs_.for_each([&](Span& run) {
    const uintptr_t run_start = run.start;
    const uintptr_t run_end = run.end();
    const uintptr_t start = align_up(run_start, kChunkBytes);
    const uintptr_t end = align_down(run_end, kChunkBytes);
    if (start >= end) return;

    const size_t pages = (end - start) / kPageBytes;
    size_t idle_pages = 0;
    runs_.remove(run);
    for_each_chunk(start, pages, [&](Chunk& chunk, uint64_t) {
      idle_pages += std::popcount(chunk.backed);
      unlist(chunk);
      chunk.owner.set(nullptr);
    });
    if (!unmap_chunks(start, end - start)) {
      for_each_chunk(start, pages, [&](Chunk& chunk, uint64_t) {
        chunk.owner.set(this);
        list(chunk);
      });
      runs_.insert(run_start, (run_end - run_start) / kPageBytes);
      return;
    }
    mapped_bytes_ -= end - start;
    idle_pages_.subtract(idle_pages);
    usage.shrank(idle_pages * kPageBytes);
    if (start != run_start) runs_.insert(run_start, (start - run_start) / kPageBytes);
    if (end != run_end) runs_.insert(end, (run_end - end) / kPageBytes);
  });
  purge_lock_.unlock();
  lock_.unlock();
}

}  // namespace poolalloc::heap
