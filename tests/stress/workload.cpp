#include "stress/workload.hpp"

#include <atomic>
#include <utility>
#include <vector>

namespace poolalloc::stress {
namespace {

struct Slot {
  std::atomic<bool> busy{false};
  StampedBlock block;  // guarded by `busy`
};

constinit std::array<Slot, 4096> slots;

// Never waits, so that the test adds no ordering between threads that could hide a race.
void trade(Slot& slot, StampedBlock& block) {
  // Acquire and release: the block's contents travel with its record.
  if (slot.busy.exchange(true, std::memory_order_acquire)) return;
  std::swap(slot.block, block);
  slot.busy.store(false, std::memory_order_release);
}

}  // namespace

Workload::~Workload() {
  for (StampedBlock& block : held_) destroy_block(block);
}

uint64_t Workload::run(uint64_t count) {
  uint64_t done = 0;
  while (done < count) done += random_.one_in(2048) ? burst() : step();
  return done;
}

uint64_t Workload::step() {
  StampedBlock& block = held_[random_.below(held_.size())];
  const size_t action = random_.below(16);
  if (block.data == nullptr) {
    block = create_block(random_size(random_), random_);
  } else if (action == 0) {
    resize_block(block, random_size(random_), random_);
  } else if (action == 1) {
    resize_block(block, block.size + random_.below(block.size / 4 + 16), random_);
  } else if (action < 8) {
    trade(slots[random_.below(slots.size())], block);
  } else {
    destroy_block(block);
  }
  return 1;
}

// Many blocks of one size overflow any private list, so whole batches move between CPUs. The few
// that are traded stay behind as survivors in otherwise empty spans.
uint64_t Workload::burst() {
  const size_t scale = random_.one_in(8) ? random_.below(8) : 0;
  const size_t size = random_.below(size_t{256} << scale);
  std::vector<StampedBlock> blocks(1 + random_.below(size_t{2048} >> (scale / 2)));
  for (StampedBlock& block : blocks) block = create_block(size, random_);
  for (StampedBlock& block : blocks) {
    if (random_.one_in(32)) trade(slots[random_.below(slots.size())], block);
    destroy_block(block);
  }
  return 2 * blocks.size();
}

void destroy_traded_blocks() {
  for (Slot& slot : slots) {
    StampedBlock block;
    trade(slot, block);
    destroy_block(block);
  }
}

}  // namespace poolalloc::stress
