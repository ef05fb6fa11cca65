// Rare code: see preload/rare_code.ld.
#include "heap/direct.hpp"

#include <new>
#include <utility>

#include "base/options.hpp"
#include "heap/usage.hpp"
#include "os/metadata.hpp"

namespace poolalloc::heap {
namespace {

// Only the block's owner changes it, but for `mark`, which `lock` guards.
struct Mapping {
  Mapping* next;
  uintptr_t start;
  size_t length;
  size_t offset;  // of the block
  size_t usable;
  size_t requested;
  void* note;
  uint32_t epoch;
  uint32_t mark;
};

constinit Lock lock;
// By a hash of the first page. Guarded by `lock`.
constinit Mapping* mappings[256] = {};

constinit Relaxed<uintptr_t> last_freed;
constinit std::atomic<size_t> block_count{0};
constinit std::atomic<size_t> usable_total{0};

// What this thread last resized, so that a buffer that wobbles needs no lock. It holds until any
// mapping leaves the table.
struct Recent {
  uintptr_t block;
  size_t requested;
  uint64_t removals;
};
constinit thread_local Recent recent{};
constinit Relaxed<uint64_t> removals;  // written under `lock`

// Leads to the mapping that starts in the address's page, or to null. Requires `lock`.
Mapping*& link_to(uintptr_t address) {
  Mapping** link = &mappings[address / kPageBytes * uint64_t{0x9e3779b97f4a7c15} >> 56];
  while (*link != nullptr && (*link)->start != align_down(address, kPageBytes)) {
    link = &(*link)->next;
  }
  return *link;
}

void enter(Mapping& mapping) {
  const BriefGuard guard(lock);
  mapping.next = nullptr;
  link_to(mapping.start) = &mapping;
}

// A mapping leaves the table before it moves or goes, as another may then be given its address.
Mapping* remove(uintptr_t block) {
  const BriefGuard guard(lock);
  Mapping*& link = link_to(block);
  Mapping* mapping = link;
  if (mapping == nullptr || mapping->start + mapping->offset != block) return nullptr;
  link = mapping->next;
  removals.add(1);
  return mapping;
}

void account(size_t old_bytes, size_t new_bytes) {
  detail::direct_bytes.fetch_add(new_bytes - old_bytes, std::memory_order_relaxed);
  if (new_bytes > old_bytes) {
    usage.did_map(new_bytes - old_bytes);
    usage.grew(new_bytes - old_bytes);
  } else {
    usage.did_unmap(old_bytes - new_bytes);
    usage.shrank(old_bytes - new_bytes);
  }
}

bool remap(Mapping& mapping, size_t usable, bool may_move) {
  const size_t length = align_up(mapping.offset + usable, os::page_size());
  const uintptr_t start = os::remap(mapping.start, mapping.length, length, may_move);
  if (start == 0) return false;
  account(mapping.length, length);
  mapping.mark = 0;
  usable_total.fetch_add(usable - mapping.usable, std::memory_order_relaxed);
  mapping.start = start;
  mapping.length = length;
  mapping.usable = usable;
  return true;
}

// The kernel puts a mapping of whole huge pages on their boundary, and keeps it there as it moves.
size_t growing_length(size_t bytes) {
  return align_up(bytes, bytes >= 2 * kChunkBytes ? kChunkBytes : os::page_size());
}

// An eighth ahead of the program; exactly, if address space is short.
bool grow(Mapping& mapping, size_t bytes) {
  const size_t ahead = std::max(bytes, mapping.usable + mapping.usable / 8);
  return remap(mapping, growing_length(mapping.offset + ahead) - mapping.offset, true) ||
         remap(mapping, usable_bytes(bytes, kMinAlignment), true);
}

bool resize_in_place(Mapping& mapping, size_t bytes) {
  const size_t usable = usable_bytes(bytes, kMinAlignment);
  // A huge page across the new end would stay whole.
  const uintptr_t end = align_up(mapping.start + mapping.offset + usable, os::page_size());
  if (end < mapping.start + mapping.length && end % kChunkBytes != 0) os::split_huge_page(end);
  return remap(mapping, usable, false);
}

}  // namespace

void* allocate_direct(os::NodeId node, const LargeRequest& request) {
  void* memory = os::allocate_metadata(sizeof(Mapping));
  if (memory == nullptr) return nullptr;
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  const size_t least = usable + (request.alignment < kPageBytes ? kPageBytes : 0);
  const size_t length = request.growing ? growing_length(least) : align_up(least, os::page_size());
  const uintptr_t start = os::map_aligned(length, std::max(request.alignment, os::page_size()));
  if (start == 0) {
    os::free_metadata(memory, sizeof(Mapping));
    return nullptr;
  }
  auto* mapping = new (memory) Mapping{.next = nullptr,
                                       .start = start,
                                       .length = length,
                                       .offset = colour_for(start, request.alignment),
                                       .usable = usable,
                                       .requested = request.bytes - request.spare,
                                       .note = request.note,
                                       .epoch = current_epoch.get(),
                                       .mark = 0};
  if (!options.huge_pages) os::advise_huge(start, length, false);
  os::prefer_node(start, length, node);
  block_count.fetch_add(1, std::memory_order_relaxed);
  usable_total.fetch_add(usable, std::memory_order_relaxed);
  account(0, length);
  enter(*mapping);
  if (request.is_new != nullptr) *request.is_new = true;
  return pointer_to(start + mapping->offset);
}

Block find_direct(uintptr_t address) {
  if (direct_block_count() == 0) return {};
  const BriefGuard guard(lock);
  const Mapping* mapping = link_to(address);
  if (mapping == nullptr) return {};
  return {mapping->start + mapping->offset, mapping->usable, mapping->note};
}

bool was_direct(uintptr_t block) { return block == last_freed.get(); }

bool free_direct(uintptr_t block, Block& freed) {
  Mapping* mapping = remove(block);
  if (mapping == nullptr) return false;
  freed = {block, mapping->usable, mapping->note};
  // munmap fails if splitting a merged mapping would exceed the kernel's limit.
  if (!os::unmap(mapping->start, mapping->length)) os::purge(mapping->start, mapping->length);
  last_freed.set(block);
  block_count.fetch_sub(1, std::memory_order_relaxed);
  usable_total.fetch_sub(mapping->usable, std::memory_order_relaxed);
  account(mapping->length, 0);
  os::free_metadata(mapping, sizeof(Mapping));
  return true;
}

void* resize_direct(uintptr_t block, size_t bytes, Resize how) {
  Mapping* removed = remove(block);
  if (removed == nullptr) report_bad_pointer(pointer_to(block));
  Mapping& mapping = *removed;
  const bool loosely = how == Resize::kLoosely;
  const bool kept = loosely && is_near(bytes, mapping.requested, mapping.usable);
  const bool resized =
      kept ||
      (loosely && bytes > mapping.usable ? grow(mapping, bytes) : resize_in_place(mapping, bytes));
  if (resized) mapping.requested = kept ? std::max(mapping.requested, bytes) : bytes;
  if (mapping.note == nullptr)
    recent = {mapping.start + mapping.offset, mapping.requested, removals.get()};
  enter(mapping);
  return resized ? pointer_to(mapping.start + mapping.offset) : nullptr;
}

bool direct_keeps_its_size(uintptr_t block, size_t bytes) {
  return block == recent.block && recent.removals == removals.get() &&
         is_near(bytes, recent.requested, recent.requested);
}

void set_direct_note(uintptr_t block, void* note) {
  const BriefGuard guard(lock);
  removals.add(1);
  link_to(block)->note = note;
}

// The cursor is the place in the chain, times the number of chains, plus the chain.
bool next_direct(size_t& cursor, DirectRange& range) {
  constexpr size_t kChains = std::size(mappings);
  const BriefGuard guard(lock);
  for (size_t chain = cursor % kChains, skipped = cursor / kChains; chain < kChains;
       ++chain, skipped = 0) {
    const Mapping* mapping = mappings[chain];
    for (size_t i = 0; i < skipped && mapping != nullptr; ++i) mapping = mapping->next;
    if (mapping == nullptr) continue;
    range = {mapping->start, mapping->length, mapping->epoch, mapping->mark};
    cursor = (skipped + 1) * kChains + chain;
    return true;
  }
  return false;
}

void mark_direct(const DirectRange& range, uint32_t mark) {
  const BriefGuard guard(lock);
  Mapping* mapping = link_to(range.start);
  if (mapping != nullptr && mapping->length == range.bytes && mapping->epoch == range.epoch) {
    mapping->mark = mark;
  }
}

size_t direct_block_count() { return block_count.load(std::memory_order_relaxed); }
size_t direct_usable_bytes() { return usable_total.load(std::memory_order_relaxed); }

void for_each_direct_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::heap
