#include "os/memory.hpp"

#include <linux/mempolicy.h>
#include <sys/auxv.h>
#include <sys/mman.h>

#include <algorithm>
#include <atomic>

#include "base/bits.hpp"
#include "base/lock.hpp"
#include "base/system_call.hpp"
#include "os/file.hpp"

namespace poolalloc::os {
namespace {

constexpr size_t kMaxNodeIds = 1024;

uintptr_t address_or_zero(long result) { return result < 0 ? 0 : result; }

}  // namespace

size_t page_size() {
  static constinit std::atomic<size_t> known{0};
  size_t size = known.load(std::memory_order_relaxed);
  if (size == 0) {
    size = getauxval(AT_PAGESZ);
    known.store(size, std::memory_order_relaxed);
  }
  return size;
}

uintptr_t map(size_t bytes, uintptr_t hint) {
  POOLALLOC_ASSERT(BriefGuard::none_held());
  return address_or_zero(
      system_call(SYS_mmap, hint, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1));
}

uintptr_t map_aligned(size_t bytes, size_t alignment) {
  uintptr_t start = map(bytes);
  if (start % alignment == 0) return start;
  unmap(start, bytes);

  size_t padded = 0;
  if (__builtin_add_overflow(bytes, alignment - page_size(), &padded)) return 0;
  start = map(padded);
  if (start == 0) return 0;
  const uintptr_t aligned = align_up(start, alignment);
  const uintptr_t end = aligned + bytes;
  if (aligned != start) unmap(start, aligned - start);
  if (end != start + padded) unmap(end, start + padded - end);
  return aligned;
}

// By a hint, as sandboxes refuse MAP_FIXED_NOREPLACE.
Placed map_at(uintptr_t start, size_t bytes) {
  // Linux 6.7 to 6.12 pass over a hole that has no huge page to spare, unless the request is
  // smaller.
  size_t done = 0;
  for (size_t piece = bytes; done < bytes;) {
    const size_t length = std::min(piece, bytes - done);
    const uintptr_t placed = map(length, start + done);
    if (placed == start + done) {
      done += length;
      continue;
    }
    if (placed != 0) unmap(placed, length);
    if (placed == 0 || length <= kMiB) {
      if (done != 0) unmap(start, done);
      return placed == 0 ? Placed::kRefused : Placed::kOccupied;
    }
    piece = kMiB;
  }
  return Placed::kMapped;
}

uintptr_t find_room(size_t bytes) {
  const uintptr_t start = address_or_zero(
      system_call(SYS_mmap, 0, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1));
  if (start != 0) unmap(start, bytes);
  return start;
}

uintptr_t map_small_pages(size_t bytes) {
  const uintptr_t start = map(bytes);
  if (start != 0) advise_huge(start, bytes, false);
  return start;
}

bool unmap(uintptr_t start, size_t bytes) {
  POOLALLOC_ASSERT(BriefGuard::none_held());
  return system_call(SYS_munmap, start, bytes) == 0;
}

uintptr_t remap(uintptr_t start, size_t old_bytes, size_t new_bytes, bool may_move) {
  return address_or_zero(
      system_call(SYS_mremap, start, old_bytes, new_bytes, may_move ? MREMAP_MAYMOVE : 0));
}

bool purge(uintptr_t start, size_t bytes) {
  POOLALLOC_ASSERT(BriefGuard::none_held() && (start | bytes) % page_size() == 0);
  // Trust the advice only after seeing it erase a mark.
  static constinit std::atomic<bool> trusted{false};
  if (trusted.load(std::memory_order_relaxed)) {
    return system_call(SYS_madvise, start, bytes, MADV_DONTNEED) == 0;
  }
  auto* mark = pointer_to<volatile char>(start);
  const char before = *mark;
  *mark = 1;
  if (system_call(SYS_madvise, start, bytes, MADV_DONTNEED) != 0 || *mark != 0) {
    // The caller may know this page to be zero.
    *mark = before;
    return false;
  }
  trusted.store(true, std::memory_order_relaxed);
  // Reading the mark mapped a page of zeros.
  system_call(SYS_madvise, start, bytes, MADV_DONTNEED);
  return true;
}

void prefault(uintptr_t start, size_t bytes) {
  constexpr int kPopulateWrite = 23;  // since Linux 5.14
  static constinit std::atomic<bool> refused{false};
  if (!refused.load(std::memory_order_relaxed) &&
      system_call(SYS_madvise, start, bytes, kPopulateWrite) != 0) {
    refused.store(true, std::memory_order_relaxed);
  }
}

void prefault_for_reading(uintptr_t start, size_t bytes) {
  constexpr int kPopulateRead = 22;  // since Linux 5.14
  const uintptr_t first = align_down(start, page_size());
  system_call(SYS_madvise, first, start + bytes - first, kPopulateRead);
}

void advise_huge(uintptr_t start, size_t bytes, bool huge) {
  system_call(SYS_madvise, start, bytes, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

// Advice on a part splits the page. Before Linux 5.4 there is no harmless advice that does.
void split_huge_page(uintptr_t start, size_t bytes) {
  constexpr int kCold = 20;
  system_call(SYS_madvise, align_down(start, page_size()), bytes, kCold);
}

Collapse collapse_huge_page(uintptr_t start, size_t bytes) {
  constexpr int kCollapse = 25;  // since Linux 6.1
  POOLALLOC_ASSERT(BriefGuard::none_held());
  const long result = system_call(SYS_madvise, start, bytes, kCollapse);
  return result == 0         ? Collapse::kDone
         : result == -EINVAL ? Collapse::kUnsupported
                             : Collapse::kFailed;
}

size_t anonymous_bytes() {
  char buffer[128];
  size_t fields[3] = {};  // in pages: all, resident, and resident files
  size_t field = 0;
  for (const char letter : read_file("/proc/thread-self/statm", buffer)) {
    if (letter == ' ' && ++field == 3) break;
    if (letter != ' ') fields[field] = fields[field] * 10 + (letter - '0');
  }
  return minus_or_zero(fields[1], fields[2]) * page_size();
}

void prefer_node(uintptr_t start, size_t bytes, NodeId node) {
  const auto bit = static_cast<size_t>(node);
  if (bit >= kMaxNodeIds) return;
  uint64_t mask[kMaxNodeIds / 64] = {};
  mask[bit / 64] = uint64_t{1} << (bit % 64);
  // The kernel reads one bit fewer than it is told.
  system_call(SYS_mbind, start, bytes, MPOL_PREFERRED, mask, kMaxNodeIds + 1, 0);
}

}  // namespace poolalloc::os
