#include "api/jemalloc/blocks.hpp"

#include <cerrno>
#include <cstring>

#include "api/allocate.hpp"
#include "api/inspection.hpp"
#include "api/startup.hpp"
#include "base/options.hpp"
#include "cache/blocks.hpp"
#include "check/check.hpp"
#include "heap/block.hpp"
#include "profile/profile.hpp"
#include "reclaim/poll.hpp"

namespace poolalloc::api::jemalloc {
namespace {

// From here on it pays to go through realloc, which can move a block without copying it.
constexpr size_t kRemapBytes = kMiB;

void* no_memory() {
  errno = ENOMEM;
  return nullptr;
}

void clear_growth(void* block, size_t old_size, size_t new_size, Flags flags) {
  if (!flags.zeroed() || new_size <= old_size) return;
  std::memset(static_cast<char*>(block) + old_size, 0, new_size - old_size);
}

// `size` is a predicted one. The block keeps its address and its contents either way.
bool resize_exactly(void* block, size_t old_size, size_t size) {
  if (size == old_size) return true;
  if (options.check) return check::checked_resize(block, size);
  if (std::min(old_size, size) <= heap::kMaxSmallBytes) return false;
  serve_requests(size);
  void* note = heap::find_block(block).note;
  if (!cache::resize_in_place(block, size)) return false;
  profile::resized(block, note, old_size, size);
  reclaim::poll(size > old_size ? reclaim::After::kAllocation : reclaim::After::kFree);
  return true;
}

// Aborts if there is no such block.
size_t size_of(const void* block) {
  const size_t size = usable_size(block);
  if (size == 0 && !options.check) heap::report_bad_pointer(block);
  return size;
}

// As resize_exactly, by the means of realloc if the block has to move. Null if neither applies.
void* resize_or_remap(void* block, size_t old_size, size_t size, Flags flags) {
  // Checking mode wants blocks to move, as that exposes stale pointers.
  if (options.check) return flags.overaligned() ? nullptr : api::reallocate(block, size);
  if (address_of(block) % flags.alignment() == 0 && resize_exactly(block, old_size, size))
    return block;
  if (flags.overaligned() || std::min(old_size, size) < kRemapBytes) return nullptr;
  void* moved = api::reallocate(block, size);
  // Gives up the room that realloc leaves ahead, which the next step then finds free.
  if (moved != nullptr) resize_exactly(moved, usable_size(moved), size);
  return moved;
}

}  // namespace

size_t predict_size(size_t size, Flags flags) noexcept {
  ensure_started();
  const size_t usable = cache::usable_size_for(size, flags.alignment());
  return options.check && usable != 0 ? size : usable;
}

void* allocate(size_t size, Flags flags) noexcept {
  if (!flags.zeroed()) return allocate_aligned(size, flags.alignment());
  const size_t usable = std::max(predict_size(size, flags), size);
  return flags.overaligned() ? allocate_general(usable, flags.alignment(), true)
                             : allocate_zeroed(usable);
}

void* reallocate(void* block, size_t size, Flags flags) noexcept {
  if (block == nullptr) return allocate(size, flags);
  const size_t old_size = size_of(block);
  const size_t new_size = predict_size(std::max<size_t>(size, 1), flags);
  if (new_size == 0) return no_memory();

  // Clearing much more than a copy would touch is best left to the kernel, in a new block.
  if (!flags.zeroed() || new_size / 2 <= old_size) {
    if (void* resized = resize_or_remap(block, old_size, new_size, flags)) {
      clear_growth(resized, old_size, usable_size(resized), flags);
      return resized;
    }
  }
  void* moved = allocate(new_size, flags);
  if (moved == nullptr) return nullptr;
  std::memcpy(moved, block, std::min(old_size, new_size));
  deallocate(block);
  return moved;
}

size_t resize(void* block, size_t size, size_t extra, Flags flags) noexcept {
  const size_t old_size = size_of(block);
  const size_t least = predict_size(std::max<size_t>(size, 1), flags);
  if (least == 0 || address_of(block) % flags.alignment() != 0) return old_size;

  // 0 if the extra bytes are out of the question.
  const size_t most = extra == 0 ? least : predict_size(size + std::min(extra, ~size), flags);
  const bool resized =
      (most != 0 && resize_exactly(block, old_size, most)) ||
      (least > old_size && least != most && resize_exactly(block, old_size, least));
  if (!resized) return old_size;
  const size_t new_size = usable_size(block);
  clear_growth(block, old_size, new_size, flags);
  return new_size;
}

}  // namespace poolalloc::api::jemalloc
