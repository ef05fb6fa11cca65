#include "heap/arenas.hpp"

#include "heap/usage.hpp"
#include "os/metadata.hpp"

namespace poolalloc::heap {
namespace detail {

constinit Arena first_arena;
constinit Arena* arenas[kMaxArenas] = {};
constinit std::atomic<uint32_t> added_arenas{0};

}  // namespace detail
namespace {

// The resident size that offset_growth accepts. Threads race on it, which only moves a purge.
constinit Relaxed<size_t> accepted_bytes;

}  // namespace

bool add_arena(os::NodeId node) {
  auto* added = static_cast<Arena*>(os::allocate_metadata(sizeof(Arena), node));
  if (added == nullptr) return false;
  added->pages.set_node(node);
  const Guard guard(arenas_lock);
  detail::arenas[arena_count()] = added;
  detail::added_arenas.fetch_add(1, std::memory_order_release);
  return true;
}

size_t idle_page_bytes() {
  size_t bytes = 0;
  for (uint32_t i = 0; i < arena_count(); ++i) bytes += arena(i).pages.idle_bytes();
  return bytes;
}

void purge_pages(size_t bytes, bool whole_chunks_only) {
  for (uint32_t i = 0; i < arena_count() && bytes != 0; ++i) {
    PageHeap& pages = arena(i).pages;
    const size_t before = pages.idle_bytes();
    pages.purge(bytes, whole_chunks_only);
    bytes = excess(bytes, excess(before, pages.idle_bytes()));
  }
}

void offset_growth() {
  const size_t resident = usage.resident();
  const size_t used = excess(resident, idle_page_bytes());
  const size_t accepted = std::max(accepted_bytes.get(), used + used / 8 + 2 * kChunkBytes);
  const size_t surplus = excess(resident, accepted);
  if (surplus != 0) purge_pages(surplus, true);
  // Give way by half of it, so that a steady workload that needs the slack soon stops faulting.
  accepted_bytes.set(std::max(accepted + surplus / 2, usage.resident()));
}

void forget_peak() { accepted_bytes.set(usage.resident()); }

void for_each_arena_lock(LockVisitor visit) {
  // An extra hold, so that no arena appears during the walk whether `visit` locks or unlocks.
  arenas_lock.lock();
  visit(arenas_lock);
  for (uint32_t i = 0; i < arena_count(); ++i) arena(i).for_each_lock(visit);
  arenas_lock.unlock();
}

}  // namespace poolalloc::heap
