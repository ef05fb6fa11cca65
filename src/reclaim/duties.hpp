// What the reclaimer has yet to do. Anybody may make a duty due; only the Role's holder clears one.
#pragma once

#include <atomic>
#include <cstdint>

#include "reclaim/debt.hpp"

namespace poolalloc::reclaim {

enum class Worker : uint8_t {
  kThread,      // ours, which may also block, and copy chunks to huge pages
  kLoneCaller,  // of malloc or free, in a process without that thread
  kHelper,      // a caller beside the thread; it only ages the chains for growth, and pays debts
};

struct Duty {
  enum : uint32_t {
    kFaultAhead = 1,
    kAgeing = 2,
    kBeginRelease = 4,
    kRelease = 8,
    kBeginEpoch = 16,
    kEpoch = 32,
    kBeginPromotion = 64,
    kPromotion = 128,
    kEmptyingCaches = kAgeing | kBeginRelease | kRelease,
  };
};

inline constinit std::atomic<uint32_t> duties{0};

inline uint32_t duties_of(Worker worker) {
  const uint32_t all = duties.load(std::memory_order_acquire);
  if (worker == Worker::kThread) return all;
  return all & (worker == Worker::kHelper ? Duty::kAgeing : ~Duty::kFaultAhead);
}

inline bool has_work(Worker worker) { return duties_of(worker) != 0 || has_debt(); }

}  // namespace poolalloc::reclaim
