// A fixture for tests of the heap and of placement, without caches. Each test has a domain of its
// own.
#pragma once

#include <gtest/gtest.h>

#include <vector>

#include "cache/placement.hpp"
#include "heap/block_return.hpp"
#include "heap/usage.hpp"
#include "stats/verify.hpp"
#include "support/pages.hpp"

namespace poolalloc::test {

class OwnDomain : public testing::Test {
 protected:
  OwnDomain() {
    if (window_.tags == 0) heap::open_window(window_);
    // On a node of its own, so that it borrows no pages from an earlier test's.
    own_ = heap::add_domain(heap::domain_count() % heap::kMaxNodes, os::kNoNode);
  }

  void TearDown() override {
    EXPECT_STREQ(stats::verify(own().small_pages), nullptr);
    EXPECT_STREQ(stats::verify(own().huge_pages), nullptr);
    for (heap::SizeClass c = heap::kFirstClass; c < heap::kSmallEnd; ++c) {
      EXPECT_STREQ(stats::verify(own().spans[c], heap::make_tag(own().node(), c)), nullptr);
    }
  }

  static const heap::Window& window() { return window_; }
  heap::Domain& own() const { return *own_; }
  heap::PageHeap& pages() const { return own_->small_pages; }

  uintptr_t touched(size_t count, int value = 1) const {
    const uintptr_t start = pages().take(count, heap::kPageBytes, heap::PageHeap::Source::kAny);
    heap::touch(start, count * heap::kPageBytes);
    std::memset(pointer_to(start), value, count * heap::kPageBytes);
    return start;
  }

  static std::vector<uintptr_t> take(heap::Domain& domain, heap::SizeClass c, size_t count) {
    std::vector<uintptr_t> blocks;
    while (blocks.size() < count) {
      heap::BlockGroup groups[4];
      heap::Carving carving = {count - blocks.size(), groups};
      cache::take_blocks(domain, c, carving);
      for (const heap::BlockGroup group : std::span(groups, carving.filled)) {
        for (uint64_t mask = group.mask; mask != 0; mask &= mask - 1) {
          blocks.push_back(group.base + std::countr_zero(mask) * heap::kClasses[c].bytes);
        }
      }
    }
    return blocks;
  }
  std::vector<uintptr_t> take(heap::SizeClass c, size_t count) const {
    return take(own(), c, count);
  }

  static void give(heap::SizeClass c, std::span<const uintptr_t> blocks) {
    size_t given = 0;
    heap::return_blocks(c, [&] { return given < blocks.size() ? blocks[given++] : 0; });
  }

  size_t release_chunk(uintptr_t address) const {
    size_t calls = SIZE_MAX;
    return pages().release(heap::region_at(address), heap::chunk_index(address), calls);
  }

  // Past the caches.
  static void release(void* block) {
    heap::Block freed{};
    if (heap::Span* span = cache::free_large(block, freed)) heap::Domain::give_run(*span);
  }

  bool faults_huge_pages(const void* block) const {
    return heap::region_at(address_of(block)).owner == &own().huge_pages;
  }

 private:
  static inline heap::Window window_{};
  heap::Domain* own_;
};

}  // namespace poolalloc::test
