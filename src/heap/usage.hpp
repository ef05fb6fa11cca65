// Totals over all domains and direct blocks, in bytes. They steer policy and order nothing.
#pragma once

#include <atomic>
#include <cstddef>

#include "base/bits.hpp"

namespace poolalloc::heap {

// Bytes that this thread has made resident, idle or absent, since the reclaimer's poll last looked.
inline constinit thread_local size_t moved_by_thread = 0;

// The page heap in which it last made any resident, or null if that was a mapping.
inline constinit thread_local const class PageHeap* grown_by_thread = nullptr;

class alignas(kPadding) Usage {
 public:
  // Pages that were handed out or prefaulted and not returned since, whether touched or not.
  size_t resident() const { return resident_.load(std::memory_order_relaxed); }
  size_t peak() const { return peak_.load(std::memory_order_relaxed); }
  size_t returned() const { return returned_.load(std::memory_order_relaxed); }
  size_t mapped() const { return mapped_.load(std::memory_order_relaxed); }
  // In spans of dense blocks, whose pages are known to be touched.
  size_t dense() const { return dense_.load(std::memory_order_relaxed); }

  void grew(size_t bytes, const PageHeap* where = nullptr) {
    grown_by_thread = where;
    moved_by_thread += bytes;
    const size_t now = resident_.fetch_add(bytes, std::memory_order_relaxed) + bytes;
    size_t seen = peak();
    while (seen < now && !peak_.compare_exchange_weak(seen, now, std::memory_order_relaxed)) {
    }
  }
  void shrank(size_t bytes) {
    moved_by_thread += bytes;
    resident_.fetch_sub(bytes, std::memory_order_relaxed);
    returned_.fetch_add(bytes, std::memory_order_relaxed);
  }
  void did_map(size_t bytes) { mapped_.fetch_add(bytes, std::memory_order_relaxed); }
  void did_unmap(size_t bytes) { mapped_.fetch_sub(bytes, std::memory_order_relaxed); }
  void add_dense(size_t bytes) { dense_.fetch_add(bytes, std::memory_order_relaxed); }

 private:
  std::atomic<size_t> resident_{0};
  std::atomic<size_t> peak_{0};
  std::atomic<size_t> returned_{0};
  std::atomic<size_t> mapped_{0};
  alignas(kPadding) std::atomic<size_t> dense_{0};  // changes far more often
};

inline constinit Usage usage;

}  // namespace poolalloc::heap
