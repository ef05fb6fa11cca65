// The pages that a large block has last given up, if no cache takes them. They wait here, so that a
// buffer which is made, resized and freed over and over needs no lock.
#pragma once

#include "heap/page_heap.hpp"

namespace poolalloc::heap {

// To their page heap they are in use, and all of them are dirty. One word owns them, so a
// compare-and-swap that succeeds is right whatever has happened since the word was read.
class Spare {
 public:
  size_t bytes() const { return Run::of(word_.load(std::memory_order_relaxed)).pages * kPageBytes; }
  bool overlaps(uintptr_t start, size_t bytes) const {
    const Run run = Run::of(word_.load(std::memory_order_relaxed));
    return start < run.start + run.pages * kPageBytes && run.start < start + bytes;
  }

  // Where they start, if the block that they were had begun with that usable size; or else 0.
  uintptr_t start_for(size_t usable) const {
    return usable == first_usable_.get() ? Run::of(word_.load(std::memory_order_relaxed)).start : 0;
  }

  // What was here is joined to them if it follows them, and otherwise goes to its page heap.
  void keep(uintptr_t start, size_t pages, size_t first_usable) {
    uint64_t word = word_.load(std::memory_order_relaxed);
    Run old{};
    bool joined = false;
    do {
      old = Run::of(word);
      joined = old.start == start + pages * kPageBytes && old.pages + pages <= kMostJoinedPages;
    } while (!word_.compare_exchange_weak(word, Run{start, pages + (joined ? old.pages : 0)}.word(),
                                          std::memory_order_acq_rel));
    first_usable_.set(first_usable);
    if (!joined) old.give();
  }

  // Takes these very pages, if they are the first here.
  bool take_at(uintptr_t start, size_t pages) {
    uint64_t word = word_.load(std::memory_order_relaxed);
    const Run run = Run::of(word);
    if (run.start != start || run.pages < pages) return false;
    first_usable_.set(0);
    return word_.compare_exchange_strong(
        word, Run{start + pages * kPageBytes, run.pages - pages}.word(), std::memory_order_acq_rel);
  }

  void drop() {
    if (bytes() != 0) Run::of(word_.exchange(0, std::memory_order_acq_rel)).give();
  }

 private:
  // Pages that come here go idle unseen by the reclaimer's bounds, which see those that leave.
  static constexpr size_t kMostJoinedPages = 32 * kMiB / kPageBytes;

  struct Run {
    static constexpr int kPageBits = std::bit_width(kMaxRunPages);

    static Run of(uint64_t word) {
      return {(word >> kPageBits) * kPageBytes, word & bit_range(0, kPageBits)};
    }
    uint64_t word() const { return pages != 0 ? start / kPageBytes << kPageBits | pages : 0; }
    void give() const {
      if (pages != 0) region_at(start).owner->give(start, pages);
    }

    uintptr_t start;
    size_t pages;
  };

  std::atomic<uint64_t> word_{0};
  Relaxed<size_t> first_usable_;  // threads race on it, which costs a better place at most
};

}  // namespace poolalloc::heap
