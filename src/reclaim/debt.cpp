// Rare code: see preload/rare_code.ld.
#include "reclaim/debt.hpp"

#include "reclaim/amounts.hpp"
#include "reclaim/chunks.hpp"

namespace poolalloc::reclaim {
namespace {

// Threads race on these and on owed_bytes, which pays a little too much or too little until the
// next review.
constinit Relaxed<size_t> kept_idle;
constinit Relaxed<bool> urgent;
constinit Relaxed<const heap::PageHeap*> grown_heap;
constinit Relaxed<uint32_t> debts;  // so far
// Of the last debt that could not be paid, as when the pages are locked or lie scattered.
constinit Relaxed<size_t> unpaid_idle;
constinit Relaxed<uint32_t> unpaid_epoch;
constinit Relaxed<uint32_t> holes_epoch;
constinit Relaxed<size_t> holes_paid;  // in that epoch

// Each payer goes through all page heaps twice: for whole chunks, and then for holes.
struct Position {
  uint32_t debt = 0;
  uint32_t round_and_heap = 0;
  heap::ChunkCursor cursor;
};
// Worked on in a copy, as the child of a fork in a signal handler pays too.
constinit thread_local Position last_position;

bool pay_with_holes(heap::PageHeap& pages, heap::ChunkCursor& cursor, Quota& quota, Work& work) {
  if (urgent.get()) return return_pages(pages, cursor, quota, work);
  if (const uint32_t epoch = heap::current_epoch.get(); holes_epoch.get() != epoch) {
    holes_epoch.set(epoch);
    holes_paid.set(0);
  }
  const size_t most =
      std::min(quota.idle_bytes, minus_or_zero(policy::kHoleBytesPerEpoch, holes_paid.get()));
  Quota thrifty = {most, quota.least_gain, true};
  const bool ended = return_pages(pages, cursor, thrifty, work);
  holes_paid.add(most - thrifty.idle_bytes);
  quota.idle_bytes -= most - thrifty.idle_bytes;
  return ended;
}

}  // namespace

void owe_for_growth(size_t bytes, size_t kept) {
  if (urgent.get()) return;
  if (!has_debt()) debts.add(1);
  kept_idle.set(kept);
  grown_heap.set(heap::grown_by_thread);
  owed_bytes.add(bytes);
}

void owe_urgently(size_t idle, size_t kept) {
  if (idle < unpaid_idle.get()) unpaid_idle.set(idle);
  if (unpaid_epoch.get() == heap::current_epoch.get() &&
      idle < unpaid_idle.get() + policy::kLeastSlackBytes) {
    return;
  }
  if (!has_debt()) debts.add(1);
  kept_idle.set(kept);
  urgent.set(true);
  owed_bytes.set(SIZE_MAX / 2);
}

bool has_urgent_debt() { return has_debt() && urgent.get(); }

bool pay_debt(Work& work, bool more_coming, bool beside_thread) {
  const size_t surplus = minus_or_zero(idle_page_bytes(), kept_idle.get());
  const size_t due = std::min(owed_bytes.get(), surplus);
  const bool splits = !beside_thread || surplus > kept_idle.get() + policy::kLittleBytes;
  // For growth, only a huge page that is next to empty is worth breaking up.
  const size_t waste = heap::kChunkBytes / policy::kHugeWasteShare;
  Quota quota = {due, !splits ? SIZE_MAX : urgent.get() ? waste : heap::kChunkBytes - waste, true};
  Position position = std::exchange(last_position, {});
  if (position.debt != debts.get()) position = {debts.get(), 0, {}};
  const uint32_t heaps = 2 * heap::domain_count();
  for (; quota.idle_bytes != 0 && position.round_and_heap < 2 * heaps;
       position = {position.debt, position.round_and_heap + 1, {}}) {
    heap::PageHeap& pages = page_heap(position.round_and_heap % heaps);
    pages.domain().spare.drop();
    const bool whole = position.round_and_heap < heaps;
    // Free chunks of the very heap that has grown were too short for one block, and serve the next.
    if (pages.idle_bytes() == 0 || (whole && !urgent.get() && &pages == grown_heap.get())) continue;
    if (!(whole ? unmap_chunks(pages, position.cursor, quota, work)
                : pay_with_holes(pages, position.cursor, quota, work))) {
      last_position = position;
      owed_bytes.set(minus_or_zero(owed_bytes.get(), due - quota.idle_bytes));
      if (!has_debt()) urgent.set(false);
      return false;
    }
  }
  const bool stays = more_coming || (!splits && quota.idle_bytes != 0);
  owed_bytes.set(stays ? minus_or_zero(owed_bytes.get(), due - quota.idle_bytes) : 0);
  if (has_debt()) return true;
  if (urgent.get()) {
    unpaid_idle.set(quota.idle_bytes != 0 ? idle_page_bytes() : 0);
    unpaid_epoch.set(heap::current_epoch.get());
  }
  urgent.set(false);
  return true;
}

}  // namespace poolalloc::reclaim
