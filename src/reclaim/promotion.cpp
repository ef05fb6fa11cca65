// Rare code: see preload/rare_code.ld.
#include "reclaim/promotion.hpp"

#include "cache/placement.hpp"
#include "reclaim/amounts.hpp"
#include "reclaim/limit.hpp"

namespace poolalloc::reclaim {
namespace {

using heap::Chunk;
using heap::kChunkBytes;
using heap::kChunkPages;

constexpr size_t kMostMissingPages = kChunkPages / policy::kHugeWasteShare;

bool is_handed_out(const heap::Region& region, size_t chunk) {
  if (region.chunks[chunk].free_pages.get() > kMostMissingPages) return false;
  const size_t backed = heap::backed_bytes(region.chunk_start(chunk), kChunkBytes);
  return backed / heap::kPageBytes >=
         kChunkPages - kMostMissingPages + region.chunks[chunk].idle_pages.get();
}

// Dense blocks fill a chunk only as they are handed out, which wakes the thread. A stray buffer
// among them is not worth waking for.
bool can_fill_unnoticed(const heap::Region& region, size_t chunk) {
  const std::span tags(&region.tags[chunk * heap::kChunkTiles], heap::kChunkTiles);
  const size_t others = std::ranges::count_if(tags, [](const Relaxed<uint16_t>& tag) {
    return tag.get() == 0 || heap::class_bytes(tag.get()) > heap::kMaxDenseBytes;
  });
  return others > heap::kChunkTiles / 2;
}

}  // namespace

void Promotion::begin(bool program_idle) {
  if (!heap::can_have_huge_pages()) return;
  // A chunk fills only by faults, which show in the kernel's figure.
  if (!in_lap_ && program_idle && !untimely_ && anonymous_ == anonymous_bytes.get() &&
      forks_ == heap::fork_count.get())
    return;
  looking_ = Work(policy::kPromotionWork);
  if (std::exchange(in_lap_, true)) return;
  anonymous_ = anonymous_bytes.get();
  forks_ = heap::fork_count.get();
  unfilled_ = untimely_ = false;
  heap_ = 0;
  mapping_cursor_ = 0;
}

bool Promotion::step(Work& work, bool may_copy) {
  if (!in_lap_ || looking_.is_spent()) return true;
  std::optional<os::PageTables> opened;
  const os::PageTables* tables = may_copy && opened.emplace().readable() ? &*opened : nullptr;
  for (; heap_ < 2 * heap::domain_count(); ++heap_, cursor_ = {}) {
    if (page_heap(heap_).domain().frozen.get()) continue;
    const bool ended = page_heap(heap_).walk(cursor_, [&](heap::Region& region, size_t chunk) {
      return !must_pause(work) && (visit(region, chunk, tables, work), true);
    });
    if (!ended) return looking_.is_spent();
  }
  if (tables != nullptr && huge_pages_allowed() && !visit_mappings(*tables, work))
    return looking_.is_spent();
  in_lap_ = false;
  return true;
}

Promotion::Finding Promotion::look(const os::PageTables& tables, uintptr_t chunk_start,
                                   Work& work) {
  const auto [own, shared] = tables.count(chunk_start, kChunkBytes, kMostMissingPages);
  if (own >= kChunkPages - kMostMissingPages) return Finding::kFilled;
  const size_t cost = policy::kReadWork + (own + shared) * policy::kHugeWork / kChunkPages;
  work.spend(cost);
  looking_.spend(cost);
  untimely_ |= shared != 0;
  return shared != 0 ? Finding::kShared : Finding::kUnfilled;
}

// A kernel that cannot does it in its own time, for a chunk that has the advice.
bool Promotion::collapse(uintptr_t chunk_start, Work& work) {
  work.spend(policy::kStepWork);
  return huge_pages_allowed() &&
         os::collapse_huge_page(chunk_start, kChunkBytes) != os::Collapse::kFailed;
}

void Promotion::visit(heap::Region& region, size_t index, const os::PageTables* tables,
                      Work& work) {
  heap::PageHeap& pages = *region.owner;
  Chunk& chunk = region.chunks[index];
  const uintptr_t start = region.chunk_start(index);
  work.spend(policy::kMissWork);
  if (const uint32_t forks = heap::fork_count.get();
      chunk.unsplit.get() && chunk.forks.get() != forks) {
    const Finding finding = tables != nullptr ? look(*tables, start, work) : Finding::kShared;
    if (finding == Finding::kShared) return;
    if (finding != Finding::kFilled || !collapse(start, work)) pages.split(region, index);
    return chunk.forks.set(forks);
  }
  if (chunk.state.get() != Chunk::State::kSmallPages || !huge_pages_allowed() ||
      !cache::room_for_huge_pages.get() || !is_handed_out(region, index)) {
    return;
  }
  // Dense blocks need no proof, but only the page tables can tell that a copy unshares nothing.
  const bool dense = &pages == &pages.domain().huge_pages;
  if (tables != nullptr ? look(*tables, start, work) != Finding::kFilled : !dense) {
    unfilled_ |= tables != nullptr && can_fill_unnoticed(region, index);
    return;
  }
  work.spend(policy::kHugeWork);
  if (pages.promote(region, index) && tables != nullptr) collapse(start, work);
}

// A mapping may have gone by now. Collapsing whatever has taken its place changes no contents.
bool Promotion::visit_mappings(const os::PageTables& tables, Work& work) {
  const uint32_t mark = heap::fork_count.get() + 1;
  while (!must_pause(work)) {
    if (next_chunk_ + kChunkBytes <= mapping_.start + mapping_.bytes) {
      if (look(tables, next_chunk_, work) == Finding::kFilled) {
        collapse(next_chunk_, work);
        // It may have been a huge page already.
        looking_.spend(policy::kCallWork + 2 * policy::kReadWork);
      } else {
        all_promoted_ = false;
        unfilled_ = true;
      }
      next_chunk_ += kChunkBytes;
      continue;
    }
    if (std::exchange(all_promoted_, false)) heap::mark_direct(mapping_, mark);
    work.spend(policy::kMissWork);
    if (!heap::next_direct(mapping_cursor_, mapping_)) return true;
    next_chunk_ = align_up(mapping_.start, kChunkBytes);
    const bool young = heap::current_epoch.get() - mapping_.epoch < policy::kLongLivedEpochs;
    untimely_ |= young && mapping_.bytes >= kChunkBytes;
    all_promoted_ = !young && mapping_.mark != mark;
    if (!all_promoted_) next_chunk_ += mapping_.bytes;
  }
  return false;
}

void fault_ahead(heap::Domain& domain) {
  heap::PageHeap& pages = domain.huge_pages;
  if (pages.idle_bytes() >= kChunkBytes) return;
  const size_t most =
      std::min(held_bytes() / policy::kHugeWasteShare, allowance_under_limit().idle_bytes / 2);
  const size_t chunks = std::clamp<size_t>(
      minus_or_zero(most + kChunkBytes, unused_bytes()) / kChunkBytes, 1, policy::kMostChunksAhead);
  const uintptr_t start =
      pages.take(chunks * kChunkPages, kChunkBytes, heap::PageHeap::Source::kAny);
  for (size_t i = 0; i < chunks && start != 0; ++i) {
    const uintptr_t chunk = start + i * kChunkBytes;
    if (heap::backed_bytes(chunk, kChunkBytes) == kChunkBytes)
      *pointer_to<volatile char>(chunk) = 0;
    pages.give(chunk, kChunkPages);
  }
}

}  // namespace poolalloc::reclaim
