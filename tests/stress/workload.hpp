// One thread's share of the stress: it creates, resizes, frees and trades stamped blocks.
#pragma once

#include <array>
#include <cstdint>

#include "stress/stamped_block.hpp"

namespace poolalloc::stress {

class Workload {
 public:
  explicit Workload(uint64_t seed) : random_(seed) {}
  Workload(const Workload&) = delete;
  Workload& operator=(const Workload&) = delete;
  ~Workload();

  // Runs at least `count` operations and returns how many it ran.
  uint64_t run(uint64_t count);

 private:
  uint64_t step();
  uint64_t burst();

  Random random_;
  std::array<StampedBlock, 256> held_{};
};

// Checks and frees the blocks that wait to be traded. Safe in a forked child: it passes over the
// slots that vanished threads were using.
void destroy_traded_blocks();

}  // namespace poolalloc::stress
