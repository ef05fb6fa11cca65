// A checked block is laid out as
//
//   | the program's bytes | guard | unused | seal |
//
// With nothing in front, the program's pointer is the start of the heap's block: any alignment
// comes for free, and any other address is an interior pointer. The seal is the last word. It holds
// the slack (the block's size less the program's) and a checksum of slack, address and state. Every
// free replaces the live seal, so none is left in free memory, whatever becomes of that memory
// later.
#include "check/check.hpp"

#include <algorithm>
#include <atomic>
#include <cstring>

#include "base/bits.hpp"
#include "base/options.hpp"
#include "base/text.hpp"
#include "cache/blocks.hpp"
#include "heap/block.hpp"
#include "profile/profile.hpp"

namespace poolalloc::check {
namespace {

constexpr unsigned char kGuardByte = 0xf5;  // in neither ASCII nor UTF-8
constexpr size_t kShortestGuard = 16;
constexpr size_t kLongestGuard = 256;
constexpr size_t kOverhead = kShortestGuard + sizeof(uint64_t);

// realloc moves smaller blocks every time, which exposes stale pointers. Bigger ones get room to
// grow, or a buffer that grows in small steps would be copied in quadratic time.
constexpr size_t kResizeInPlace = 16 * kKiB;
constexpr size_t kMostRoom = kGiB;  // the slack has 32 bits

enum class State : uint8_t { kLive = 1, kFreed };

uint64_t make_seal(const heap::Block& block, uint32_t slack, State state) {
  const uint64_t hash = (block.start + (uint64_t{slack} << 29) + slack) * 0x9e3779b97f4a7c15U;
  // The state takes the checksum's low bits, so neither a word of zeros nor one of ones is a seal.
  return (hash >> 34 << 2 | static_cast<uint64_t>(state)) << 32 | slack;
}

// Relaxed throughout: the program orders its own uses of a block, and a race between two frees
// needs only one winner.
std::atomic_ref<uint64_t> seal_of(const heap::Block& block) {
  return std::atomic_ref(*pointer_to<uint64_t>(block.start + block.size - sizeof(uint64_t)));
}

struct Checked {
  size_t guard_bytes() const { return std::min(slack() - sizeof(uint64_t), kLongestGuard); }
  size_t slack() const { return block.size - size; }
  uint64_t seal(State state) const { return make_seal(block, slack(), state); }

  void arm() const {
    std::memset(pointer_to(block.start + size), kGuardByte, guard_bytes());
    seal_of(block).store(seal(State::kLive), std::memory_order_relaxed);
  }

  heap::Block block;
  size_t size;  // the program's
};

// `if_freed` names the fault if the block turns out to be free.
Checked validate(const void* pointer, const char* if_freed) {
  const heap::Block block = heap::find_block(pointer);
  if (block.size == 0) report_misuse("pointer that is not ours or was already freed", pointer);
  if (block.start != address_of(pointer)) report_misuse("interior pointer", pointer);

  const uint64_t seal = seal_of(block).load(std::memory_order_relaxed);
  const auto slack = static_cast<uint32_t>(seal);
  if (seal == make_seal(block, slack, State::kFreed)) report_misuse(if_freed, pointer);
  if (seal != make_seal(block, slack, State::kLive) || slack < kOverhead || slack > block.size) {
    // Either the free block's pages were returned or reused, or an overflow crossed the guard.
    report_misuse("block already freed, or overwritten far past its end", pointer);
  }
  const Checked checked{block, block.size - slack};
  if (!is_filled(block.start + checked.size, checked.guard_bytes(), kGuardByte)) {
    report_misuse("write past the end of a block", pointer);
  }
  return checked;
}

void* try_allocate(size_t size, size_t alignment, bool zeroed, size_t room) {
  const size_t padding = kOverhead + room;
  if (size > PTRDIFF_MAX - padding) return nullptr;
  void* pointer = profile::should_sample(size)
                      ? profile::allocate_sampled(size, alignment, zeroed, padding)
                      : cache::allocate(size + padding, alignment, zeroed);
  if (pointer != nullptr) Checked{heap::find_block(pointer), size}.arm();
  return pointer;
}

void retire(const Checked& checked) {
  const uint64_t before =
      seal_of(checked.block).exchange(checked.seal(State::kFreed), std::memory_order_relaxed);
  if (before != checked.seal(State::kLive)) {
    report_misuse("double free", pointer_to(checked.block.start));
  }
  if (checked.block.note != nullptr) profile::forget_sample(checked.block.note);
  quarantine({checked.block.start, checked.size + checked.guard_bytes(), checked.block.size});
}

// Moves the guard and the seal, unless the block is too small or would be more than half unused.
bool resize_within(const Checked& old, size_t size) {
  const size_t capacity = old.block.size - kOverhead;
  if (size > capacity || capacity - size > std::min(size, kMostRoom)) return false;
  if (old.block.note != nullptr && size >= profile::Sampler::kWindow) {
    profile::resample(pointer_to(old.block.start), old.block.note, old.size, size);
  }
  Checked{old.block, size}.arm();
  return true;
}

}  // namespace

void* checked_allocate(size_t size, size_t alignment, bool zeroed) {
  if (void* block = try_allocate(size, alignment, zeroed, 0)) return block;
  flush_quarantine();
  return try_allocate(size, alignment, zeroed, 0);
}

void* checked_reallocate(void* block, size_t size) {
  constexpr size_t kAlignment = alignof(max_align_t);
  const Checked old = validate(block, "realloc of a freed block");
  void* moved = nullptr;
  if (size >= kResizeInPlace) {
    if (resize_within(old, size)) return block;
    if (size > old.size)
      moved = try_allocate(size, kAlignment, false, std::min(size / 4, kMostRoom));
  }
  if (moved == nullptr) moved = checked_allocate(size, kAlignment);
  if (moved == nullptr) return nullptr;
  std::memcpy(moved, block, std::min(size, old.size));
  retire(old);
  return moved;
}

bool checked_resize(void* block, size_t size) {
  return resize_within(validate(block, "realloc of a freed block"), size);
}

void checked_deallocate(void* block, size_t claimed_size) {
  const Checked checked = validate(block, "double free");
  if (claimed_size != kUnknownSize && claimed_size != checked.size) {
    report_misuse("wrong size in a sized free", block);
  }
  retire(checked);
}

size_t checked_usable_size(const void* block) {
  return validate(block, "size asked of a freed block").size;
}

}  // namespace poolalloc::check
