// Rare code: see preload/rare_code.ld.
#include "heap/direct.hpp"

#include <new>
#include <utility>

#include "base/options.hpp"
#include "heap/usage.hpp"
#include "os/metadata.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kLeastPreferredBytes = 4 * kMiB;
// A buffer that is still growing at this size should not be copied again.
constexpr size_t kLeastRemappedBytes = 32 * kMiB;
// Far below the kernel's limit on mappings.
constexpr size_t kMostPreferredBlocks = 2048;

// Only the block's owner changes it.
struct Mapping {
  Mapping* next;
  uintptr_t start;
  size_t length;
  size_t offset;  // of the block
  size_t usable;
  size_t requested;
  void* note;
  Domain* domain;
  Evidence::Verdict verdict;
};

constinit Lock lock;
// By a hash of the first page. Guarded by `lock`.
constinit Mapping* mappings[256] = {};

constinit Relaxed<size_t> largest_freed;
constinit Relaxed<uintptr_t> last_freed;
constinit std::atomic<size_t> block_count{0};
constinit std::atomic<size_t> block_bytes{0};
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
  const Guard guard(lock);
  mapping.next = nullptr;
  link_to(mapping.start) = &mapping;
}

// A mapping leaves the table before it moves or goes, as another may then be given its address.
Mapping* remove(uintptr_t block) {
  const Guard guard(lock);
  Mapping*& link = link_to(block);
  Mapping* mapping = link;
  if (mapping == nullptr || mapping->start + mapping->offset != block) return nullptr;
  link = mapping->next;
  removals.add(1);
  return mapping;
}

void settle(Mapping& mapping) {
  if (std::exchange(mapping.verdict.samples, 0) == 0) return;
  mapping.domain->evidence.settle(mapping.verdict.kind, mapping.start, mapping.length);
}

void advise(const Mapping& mapping) {
  os::advise_huge(mapping.start, mapping.length,
                  mapping.verdict.filled && options.huge_pages && os::page_size() == kPageBytes);
}

void watch(const Mapping& mapping, size_t from) {
  mapping.domain->evidence.watch(mapping.verdict, mapping.start + mapping.offset, from,
                                 mapping.requested);
}

void account(size_t old_bytes, size_t new_bytes) {
  block_bytes.fetch_add(new_bytes - old_bytes, std::memory_order_relaxed);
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
  if (usable < mapping.usable) largest_freed.set(std::max(largest_freed.get(), mapping.usable));
  usable_total.fetch_add(usable - mapping.usable, std::memory_order_relaxed);
  mapping.start = start;
  mapping.length = length;
  mapping.usable = usable;
  return true;
}

// Ahead of the program, in whole huge pages; exactly, if address space is short.
bool grow(Mapping& mapping, size_t bytes) {
  const size_t before = mapping.usable;
  const size_t ahead = align_up(mapping.offset + std::max(bytes, before + before / 8), kChunkBytes);
  if (!remap(mapping, ahead - mapping.offset, true) &&
      !remap(mapping, usable_bytes(bytes, kMinAlignment), true)) {
    return false;
  }
  const bool was_filled = mapping.verdict.filled;
  mapping.verdict = mapping.domain->judge(bytes, mapping.usable - before, false);
  if (mapping.verdict.filled != was_filled) advise(mapping);
  mapping.requested = std::max(bytes, std::min(before + kPageBytes, mapping.usable));
  if (mapping.requested >= before + kPageBytes) watch(mapping, before);
  return true;
}

}  // namespace

bool prefers_direct(size_t bytes, bool growing) {
  return bytes >= kLeastPreferredBytes && direct_block_count() < kMostPreferredBlocks &&
         (bytes > largest_freed.get() || (growing && bytes >= kLeastRemappedBytes));
}

void* allocate_direct(Domain& domain, const LargeRequest& request, Evidence::Verdict verdict) {
  void* memory = os::allocate_metadata(sizeof(Mapping));
  if (memory == nullptr) return nullptr;
  const size_t usable = usable_bytes(request.bytes, request.alignment);
  // The kernel puts a mapping of whole huge pages on their boundary, and keeps it there as it
  // moves.
  const size_t length = align_up(usable + (request.alignment < kPageBytes ? kPageBytes : 0),
                                 request.growing && verdict.filled ? kChunkBytes : os::page_size());
  const uintptr_t start = os::map_aligned(length, std::max(request.alignment, os::page_size()));
  if (start == 0) {
    os::free_metadata(memory, sizeof(Mapping));
    return nullptr;
  }
  auto* mapping = new (memory) Mapping{nullptr,      start,
                                       length,       colour_for(start, request.alignment),
                                       usable,       request.bytes - request.spare,
                                       request.note, &domain,
                                       verdict};
  advise(*mapping);
  os::prefer_node(start, length, domain.binding());
  watch(*mapping, 0);
  block_count.fetch_add(1, std::memory_order_relaxed);
  usable_total.fetch_add(usable, std::memory_order_relaxed);
  account(0, length);
  enter(*mapping);
  return pointer_to(start + mapping->offset);
}

Block find_direct(uintptr_t address) {
  if (direct_block_count() == 0) return {};
  const Guard guard(lock);
  const Mapping* mapping = link_to(address);
  if (mapping == nullptr) return {};
  return {mapping->start + mapping->offset, mapping->usable, mapping->note};
}

bool was_direct(uintptr_t block) { return block == last_freed.get(); }

bool free_direct(uintptr_t block, Block& freed) {
  Mapping* mapping = remove(block);
  if (mapping == nullptr) return false;
  freed = {block, mapping->usable, mapping->note};
  settle(*mapping);
  // munmap fails if splitting a merged mapping would exceed the kernel's limit.
  if (!os::unmap(mapping->start, mapping->length)) os::purge(mapping->start, mapping->length);
  if (mapping->usable > largest_freed.get()) largest_freed.set(mapping->usable);
  last_freed.set(block);
  block_count.fetch_sub(1, std::memory_order_relaxed);
  usable_total.fetch_sub(mapping->usable, std::memory_order_relaxed);
  account(mapping->length, 0);
  os::free_metadata(mapping, sizeof(Mapping));
  return true;
}

void* resize_direct(uintptr_t block, size_t bytes, Resize how) {
  Mapping& mapping = *remove(block);
  const bool kept = how == Resize::kLoosely && is_near(bytes, mapping.requested, mapping.usable);
  bool resized = kept;
  if (!resized) {
    settle(mapping);
    if (how == Resize::kLoosely && bytes > mapping.usable) {
      resized = grow(mapping, bytes);
    } else if (how == Resize::kExactly || bytes >= kChunkBytes) {
      // The huge page at the new end would stay whole.
      const uintptr_t end = block + bytes + kPageBytes;
      if (mapping.verdict.filled && bytes + kChunkBytes / 4 < mapping.usable)
        os::split_huge_page(end);
      resized = remap(mapping, usable_bytes(bytes, kMinAlignment), false);
    }
  }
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
  const Guard guard(lock);
  removals.add(1);
  link_to(block)->note = note;
}

size_t direct_block_count() { return block_count.load(std::memory_order_relaxed); }
size_t direct_block_bytes() { return block_bytes.load(std::memory_order_relaxed); }

size_t direct_usable_bytes() { return usable_total.load(std::memory_order_relaxed); }

void for_each_direct_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::heap
