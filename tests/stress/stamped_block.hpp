// Blocks filled with a pattern of their own, so that one handed out twice, overlapped, purged or
// badly copied no longer matches its owner's record.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::stress {

class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}

  uint64_t next() {
    state_ = state_ * 6364136223846793005 + 1442695040888963407;
    return state_ ^ (state_ >> 32);  // the low bits of the state alone have short periods
  }
  size_t below(size_t bound) { return next() % bound; }
  bool one_in(size_t count) { return below(count) == 0; }

 private:
  uint64_t state_;
};

// The record lives outside the block, where the fault that it detects cannot reach it.
struct StampedBlock {
  unsigned char* data = nullptr;
  size_t size = 0;
  uint64_t stamp = 0;
};

// Mostly small, with a tail that reaches blocks of 64 MiB.
size_t random_size(Random& random);

// Each of these aborts with one line if a block is corrupt or an allocation fails.

// Allocates through malloc, calloc or one of the aligned functions.
StampedBlock create_block(size_t size, Random& random);
void check_block(const StampedBlock& block);
void resize_block(StampedBlock& block, size_t size, Random& random);
// Checks and frees the block, if there is one.
void destroy_block(StampedBlock& block);

}  // namespace poolalloc::stress
