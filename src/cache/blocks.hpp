// Allocation and release of blocks of every size, with no checking or sampling.
#pragma once

#include <cstddef>

#include "cache/placement.hpp"
#include "cache/thread_cache.hpp"
#include "cache/thread_state.hpp"

namespace poolalloc::cache {

// These return null once memory has run out, and leave errno alone.

// `alignment` is a power of two, at least heap::kMinAlignment.
void* allocate(size_t size, size_t alignment, bool zeroed = false);
void* allocate_large(const heap::LargeRequest& request);

// The block has pages of its own, so freeing it always takes the slow path, and heap::find_block
// returns `note`.
inline void* allocate_own_pages(size_t size, size_t alignment, bool zeroed, void* note = nullptr) {
  return allocate_large({.bytes = size, .alignment = alignment, .zeroed = zeroed, .note = note});
}

// These abort if `block` is not ours. The second is for one with pages of its own, and returns what
// heap::find_block would have.
void deallocate(void* block);
heap::Block deallocate_large(void* block);

// The quick parts of allocate_large and deallocate_large, for a block without zeros or a note: a
// private list that does not miss, or the spare pages of the thread's last domain. They need no
// call to the reclaimer.
[[gnu::always_inline]] inline void* take_cached_run(const heap::LargeRequest& request) {
  const SizeClass size_class = heap::large_class_for(request);
  if (void* span = nullptr; size_class != 0 && pop_any(size_class, span)) {
    return heap::hand_out(*static_cast<heap::Span*>(span), request);
  }
  heap::Domain* domain = thread_state.domain;
  const bool sane = domain != nullptr && request.bytes <= heap::kMaxRequestBytes;
  return sane ? take_spare(*domain, request) : nullptr;
}

inline Tag tag_of(const heap::Span& run) {
  return heap::make_tag(heap::domain_at(run.start).node(), run.size_class.get());
}

[[gnu::always_inline]] inline bool cache_run(void* block) {
  heap::Span* span = heap::find_run(block);
  if (span == nullptr || span->note != nullptr || span->size_class.get() == 0 ||
      span == thread_state.new_run) {
    return false;
  }
  thread_state.new_run = nullptr;
  span->state.set(heap::Span::State::kCached);
  if (push_any(tag_of(*span), span)) return true;
  span->state.set(heap::Span::State::kLarge);
  return false;
}

// The rest of the fast path for a small block: without rseq, and outside the window.
[[gnu::always_inline]] inline bool cache_block(Tag tag, void* block) {
  return !heap::is_frozen(address_of(block)) && push_any(tag, block);
}

// The usable size of the block that any of the above gives; 0 if there can be none.
inline size_t usable_size_for(size_t size, size_t alignment) {
  return std::max(size, alignment) > heap::kMaxRequestBytes ? 0
                                                            : heap::usable_bytes(size, alignment);
}

// For a block with pages of its own, which never moves. False if it stays as it was.
inline bool resize_in_place(void* block, size_t size) {
  return size <= heap::kMaxRequestBytes &&
         resize_large(block, size, heap::Resize::kExactly) != nullptr;
}

}  // namespace poolalloc::cache
