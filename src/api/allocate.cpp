#include "api/allocate.hpp"

#include <cerrno>
#include <cstring>

#include "api/inspection.hpp"
#include "api/startup.hpp"
#include "base/options.hpp"
#include "cache/blocks.hpp"
#include "cache/miss.hpp"
#include "cache/thread_cache.hpp"
#include "check/check.hpp"
#include "heap/block.hpp"
#include "heap/contents.hpp"
#include "heap/direct.hpp"
#include "profile/profile.hpp"
#include "reclaim/poll.hpp"
#include "reclaim/reclaimer.hpp"

namespace poolalloc::api {
namespace {

using heap::kMinAlignment;
using reclaim::After;

// From here on, a block that realloc grows in small steps is given room for many more.
constexpr size_t kGrowAheadBytes = 256;

[[gnu::always_inline]] inline void* attempt(const heap::LargeRequest& request) {
  if (options.check) [[unlikely]] {
    return check::checked_allocate(request.bytes, request.alignment, request.zeroed);
  }
  if (profile::should_sample(request.bytes)) [[unlikely]] {
    return profile::allocate_sampled(request.bytes, request.alignment, request.zeroed);
  }
  return request.bytes > heap::kMaxSmallBytes
             ? cache::allocate_large(request)
             : cache::allocate(request.bytes, request.alignment, request.zeroed);
}

// The kernel said no. What is cached or idle still counts against its limits.
[[gnu::noinline, gnu::cold]] void* attempt_again(const heap::LargeRequest& request) {
  const size_t bytes = std::max(request.bytes, request.alignment);
  return bytes >> heap::kAddressBits == 0 && reclaim::release_for(bytes) ? attempt(request)
                                                                         : nullptr;
}

// Leaves errno alone.
void* try_allocate_general(const heap::LargeRequest& request) {
  ensure_started();
  serve_requests(request.bytes);
  void* block = attempt(request);
  if (block == nullptr && (block = attempt_again(request)) == nullptr) return nullptr;
  reclaim::poll(After::kAllocation, request.bytes);
  return block;
}

void* or_no_memory(void* block) {
  if (block == nullptr) [[unlikely]]
    errno = ENOMEM;
  return block;
}

[[gnu::noinline]] void* refill(heap::SizeClass size_class) {
  void* block = cache::refill(size_class);
  if (block == nullptr) [[unlikely]] {
    reclaim::release_all();
    return or_no_memory(cache::refill(size_class));
  }
  reclaim::poll(After::kAllocation);
  return block;
}

[[gnu::noinline]] void spill(heap::Tag tag, void* block) {
  cache::spill(tag, block);
  reclaim::poll(After::kFree);
}

// A block with pages of its own, in use; anything else aborts.
heap::Block find_large(const void* pointer) {
  const heap::Block block = heap::find_block(pointer);
  if (block.size == 0 || block.start != address_of(pointer)) heap::report_bad_pointer(pointer);
  return block;
}

[[gnu::noinline]] void deallocate_general(void* pointer, size_t claimed_size) {
  if (options.check) {
    check::checked_deallocate(pointer, claimed_size);
    return reclaim::poll(After::kFree);
  }
  if (cache::cache_run(pointer)) return;
  const heap::Block block = cache::deallocate_large(pointer);
  if (block.note != nullptr) profile::forget_sample(block.note);
  reclaim::poll(After::kFree, block.size);
}

// The rest of the fast path, for threads without rseq and blocks outside the window.
[[gnu::always_inline]] inline void deallocate_missed(void* block, size_t claimed_size) {
  if (block == nullptr) return;
  const heap::Tag tag = heap::tag_at(address_of(block));
  if (tag == 0 || options.check) return deallocate_general(block, claimed_size);
  if (!cache::cache_block(tag, block)) spill(tag, block);
}

// `room` is at least `size`, and is given up if memory is short. Not inlined, to spare move_small
// its stack frame.
[[gnu::noinline]] void* move(void* block, size_t old_size, size_t size, size_t room) {
  const bool growing = size > old_size;
  bool is_new = false;
  void* moved = try_allocate_general(
      {.bytes = room, .growing = growing, .spare = room - size, .is_new = &is_new});
  if (moved == nullptr && room != size) {
    moved = try_allocate_general({.bytes = size, .growing = growing});
  }
  if (moved == nullptr) return size <= old_size ? block : or_no_memory(nullptr);
  if (const size_t bytes = std::min(old_size, size); bytes > heap::kMaxSmallBytes) {
    heap::copy_sparsely(moved, block, bytes, is_new);
  } else {
    std::memcpy(moved, block, bytes);
  }
  deallocate(block);
  return moved;
}

// Without room ahead, a buffer that grows in small steps would be copied nine times over.
[[gnu::always_inline]] inline size_t room_for(size_t old_size, size_t size) {
  const bool creeping = size > old_size && size - old_size <= old_size / 8;
  if (!creeping || size < kGrowAheadBytes) return size;
  // Two sizes to each doubling, so that such buffers reuse each other's blocks. It is never more
  // room than reallocate_small lets a block keep.
  return align_up(size, std::bit_floor(size) / 2);
}

void* reallocate_large(void* pointer, size_t size) {
  if (heap::keeps_its_size(pointer, size) ||
      heap::direct_keeps_its_size(address_of(pointer), size)) {
    return pointer;
  }
  const heap::Block block = find_large(pointer);
  // A small sample stays where any other block would, or the profile would lose it.
  if (block.size <= heap::kMaxSmallBytes && stays_in_class(block.size, size)) return pointer;
  serve_requests(size);
  if (size > heap::kMaxSmallBytes && size <= heap::kMaxRequestBytes) {
    if (void* resized = cache::resize_large(pointer, size, heap::Resize::kLoosely)) {
      profile::resized(resized, block.note, block.size, size);
      reclaim::poll(size > block.size ? After::kAllocation : After::kFree,
                    std::max(size, block.size) - std::min(size, block.size));
      return resized;
    }
  }
  return move(pointer, block.size, size, room_for(block.size, size));
}

// For a small block, which is then counted and must not take the general path.
[[gnu::always_inline]] inline bool passes_gate(size_t size) {
  return take_past_gate(size, [] { return true; });
}

[[gnu::always_inline]] inline void* pop_or_refill(heap::SizeClass size_class) {
  void* block = nullptr;
  return cache::pop_any(size_class, block) ? block : refill(cache::class_for_caller(size_class));
}

}  // namespace

[[gnu::noinline]] void* allocate_general(size_t size, size_t alignment, bool zeroed) noexcept {
  return or_no_memory(try_allocate_general({size, alignment, zeroed}));
}

void* allocate_slow(size_t size) noexcept {
  void* block = nullptr;
  if (size <= heap::kMaxSmallBytes) {
    if (passes_gate(size)) return pop_or_refill(cache::fast_path.classes.look_up(size));
  } else if (take_past_gate(size,
                            [&] { return (block = cache::take_cached_run({size})) != nullptr; })) {
    return block;
  }
  return allocate_general(size, kMinAlignment, false);
}

void deallocate_slow(void* block) noexcept { deallocate_missed(block, check::kUnknownSize); }

void deallocate_sized_slow(void* block, size_t size) noexcept { deallocate_missed(block, size); }

void* allocate_zeroed_slow(size_t size) noexcept {
  if (size > heap::kMaxDenseBytes || !passes_gate(size)) {
    return allocate_general(size, kMinAlignment, true);
  }
  void* block = pop_or_refill(cache::fast_path.classes.look_up(size));
  return block != nullptr ? std::memset(block, 0, size) : nullptr;
}

void* allocate_aligned(size_t size, size_t alignment) noexcept {
  // The class of a multiple of the alignment has that alignment; see cache::allocate.
  const size_t aligned = align_up(std::max<size_t>(size, 1), alignment);
  const size_t most = std::max(size, aligned);
  if (most < cache::fast_path.size_end && alignment <= kLineBytes) [[likely]]
    return allocate(aligned);
  if (most <= heap::kMaxSmallBytes && passes_gate(size)) {
    return pop_or_refill(alignment <= kLineBytes ? cache::fast_path.classes.look_up(aligned)
                                                 : heap::aligned_class_for(aligned));
  }
  return allocate_general(size, std::max(alignment, kMinAlignment), false);
}

void* move_small(void* block, size_t size, heap::Tag tag) noexcept {
  if (size == 0) return reallocate_slow(block, 0);
  const size_t old_size = heap::class_bytes(tag);
  const size_t room = room_for(old_size, size);
  void* moved = try_allocate(room);
  if (moved == nullptr) [[unlikely]]
    return move(block, old_size, size, room);
  if (const size_t bytes = std::min(old_size, size); bytes <= kShortBytes) {
    for_short_block(bytes, [&](size_t offset) {
      std::memcpy(static_cast<char*>(moved) + offset, static_cast<char*>(block) + offset,
                  kMinAlignment);
    });
  } else {
    moved = std::memcpy(moved, block, bytes);
  }
  if (!cache::push_private(tag, block)) [[unlikely]]
    deallocate_slow(block);
  return moved;
}

void* reallocate_slow(void* block, size_t size) noexcept {
  if (size == 0) {
    deallocate(block);
    return nullptr;
  }
  if (options.check) [[unlikely]] {
    void* moved = check::checked_reallocate(block, size);
    reclaim::poll(After::kAllocation);
    return or_no_memory(moved);
  }
  const heap::Tag tag = heap::tag_at(address_of(block));
  if (tag == 0) return reallocate_large(block, size);
  if (!heap::is_frozen(address_of(block))) return reallocate_small(block, size, tag);
  const size_t old_size = heap::class_bytes(tag);
  return stays_in_class(old_size, size) ? block : move(block, old_size, size, size);
}

size_t usable_size_slow(const void* block) noexcept {
  if (block == nullptr) return 0;
  if (options.check) [[unlikely]]
    return check::checked_usable_size(block);
  const heap::Tag tag = heap::tag_at(address_of(block));
  return tag != 0 ? heap::class_bytes(tag) : heap::find_block(block).size;
}

}  // namespace poolalloc::api
