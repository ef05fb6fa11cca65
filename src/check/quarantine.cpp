#include "check/quarantine.hpp"

#include <algorithm>
#include <cstring>

#include "base/bits.hpp"
#include "base/system_call.hpp"
#include "base/text.hpp"
#include "cache/blocks.hpp"
#include "os/memory.hpp"
#include "os/process.hpp"

namespace poolalloc::check {
namespace {

// Read as a pointer, eight of these fault on every supported machine.
constexpr unsigned char kPoison = 0xdf;

// Filling a block this big would take long and make all of it resident. Its pages go back to the
// kernel instead, so its poison is zeros, and only pages that have come back need a look.
constexpr size_t kHugeBytes = kMiB;

// First in, first out. Of `slots` slots and `budget` bytes, the newest block may exceed the budget.
class Queue {
 public:
  constexpr Queue(size_t slots, size_t budget) : slots_(slots), budget_(budget) {}

  // Returns false if there is no room for the block.
  bool push(FreedBlock block) {
    if (ring_ == nullptr) ring_ = pointer_to<FreedBlock>(os::map(slots_ * sizeof(FreedBlock)));
    if (ring_ == nullptr || count_ == slots_) return false;
    if (count_ != 0 && bytes_ + block.size > budget_) return false;
    ring_[(first_ + count_++) & (slots_ - 1)] = block;
    bytes_ += block.size;
    return true;
  }

  bool pop(FreedBlock& block) {
    if (count_ == 0) return false;
    block = ring_[first_++ & (slots_ - 1)];
    --count_;
    bytes_ -= block.size;
    return true;
  }

  size_t count() const { return count_; }

 private:
  size_t slots_;  // a power of two
  size_t budget_;
  FreedBlock* ring_ = nullptr;
  size_t first_ = 0;
  size_t count_ = 0;
  size_t bytes_ = 0;
};

constinit Lock lock;
// Guarded by `lock`. There are two so that one huge block does not push out all the others.
constinit Queue ordinary_blocks(32768, 16 * kMiB);
constinit Queue huge_blocks(64, 256 * kMiB);

bool is_huge(FreedBlock block) { return block.watched >= kHugeBytes; }

// The whole pages in a huge block.
struct Pages {
  explicit Pages(FreedBlock block)
      : start(align_up(block.start, os::page_size())),
        end(align_down(block.start + block.watched, os::page_size())) {}

  uintptr_t start;
  uintptr_t end;
};

void poison(FreedBlock block) {
  if (!is_huge(block)) {
    std::memset(pointer_to(block.start), kPoison, block.watched);
    return;
  }
  const Pages pages(block);
  std::memset(pointer_to(block.start), kPoison, pages.start - block.start);
  std::memset(pointer_to(pages.end), kPoison, block.start + block.watched - pages.end);
  if (!os::purge(pages.start, pages.end - pages.start)) {
    std::memset(pointer_to(pages.start), 0, pages.end - pages.start);
  }
}

bool resident_pages_are_zero(Pages pages) {
  const size_t page = os::page_size();
  const bool may_ask = !os::may_be_filtered();  // systemd's @system-service lacks mincore
  unsigned char resident[512];
  for (uintptr_t at = pages.start; at < pages.end;) {
    const size_t count = std::min(sizeof resident, (pages.end - at) / page);
    std::memset(resident, 1, count);  // what stands if the kernel will not tell
    if (may_ask) system_call(SYS_mincore, at, count * page, resident);
    for (size_t i = 0; i < count; ++i, at += page) {
      if ((resident[i] & 1) != 0 && !is_filled(at, page, 0)) return false;
    }
  }
  return true;
}

bool is_intact(FreedBlock block) {
  if (!is_huge(block)) return is_filled(block.start, block.watched, kPoison);
  const Pages pages(block);
  return is_filled(block.start, pages.start - block.start, kPoison) &&
         is_filled(pages.end, block.start + block.watched - pages.end, kPoison) &&
         resident_pages_are_zero(pages);
}

// Not under `lock`, since the heap takes locks of its own.
void release(FreedBlock block) {
  if (!is_intact(block)) report_misuse("write after free", pointer_to(block.start));
  cache::deallocate(pointer_to(block.start));
}

}  // namespace

bool is_filled(uintptr_t start, size_t bytes, unsigned char value) {
  const auto* first = pointer_to<const unsigned char>(start);
  return bytes == 0 || (*first == value && std::memcmp(first, first + 1, bytes - 1) == 0);
}

void quarantine(FreedBlock block) {
  poison(block);
  Queue& queue = is_huge(block) ? huge_blocks : ordinary_blocks;
  for (bool placed = false; !placed;) {
    FreedBlock leaving = block;
    {
      const Guard guard(lock);
      if (queue.push(block)) return;
      // An empty queue refuses only if it got no memory. Then the block itself leaves.
      placed = !queue.pop(leaving) || queue.push(block);
    }
    release(leaving);
  }
}

void flush_quarantine() {
  for (Queue* queue : {&ordinary_blocks, &huge_blocks}) {
    // Stop after the blocks that are there now, or busy threads could keep us here for ever.
    for (size_t left = SIZE_MAX; left != 0; --left) {
      FreedBlock block{};
      {
        const Guard guard(lock);
        left = std::min(left, queue->count());
        if (!queue->pop(block)) break;
      }
      release(block);
    }
  }
}

void for_each_check_lock(LockVisitor visit) { visit(lock); }

}  // namespace poolalloc::check
