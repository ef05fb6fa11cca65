// Blocks with pages of their own: a run in a page heap, or a mapping.
#pragma once

#include "heap/block.hpp"
#include "heap/domain.hpp"

namespace poolalloc::heap {

inline constexpr size_t kMaxRequestBytes = PTRDIFF_MAX / 2;

struct LargeRequest {
  size_t bytes;
  size_t alignment = kMinAlignment;
  bool zeroed = false;
  bool growing = false;    // it replaces a smaller block
  size_t spare = 0;        // of `bytes`, the room that was not asked for
  void* note = nullptr;    // find_block returns it
  bool* is_new = nullptr;  // may be set if none of the block's pages is resident
};

// The same for any block, with or without pages of its own. Requires that neither argument exceeds
// kMaxRequestBytes.
constexpr size_t usable_bytes(size_t bytes, size_t alignment) {
  if (alignment <= kLineBytes && bytes <= kMaxClassBytes) {
    return kClasses[class_for(align_up(std::max<size_t>(bytes, 1), alignment))].bytes;
  }
  const size_t aligned = align_up(std::max<size_t>(bytes, 1), alignment);
  if (aligned < kMaxSmallBytes || (alignment <= kPageBytes && aligned <= kMaxClassBytes)) {
    return kClasses[aligned_class_for(aligned)].bytes;
  }
  return align_up(std::max<size_t>(bytes, 1), kPageBytes);
}

// Where a block starts within its first page. Arrays that all started at the same place would evict
// each other from the processor's cache when they are walked in step. It costs each block a page.
constexpr size_t colour_for(uintptr_t start, size_t alignment) {
  const uint64_t mixed = start / kPageBytes * uint64_t{0x9e3779b97f4a7c15};
  return align_down((mixed >> 58) * kLineBytes, alignment);
}

constexpr size_t pages_for(size_t usable, size_t alignment) {
  const size_t colour = alignment <= kPageBytes ? kPageBytes : 0;
  return std::max(divide_up(usable + colour, kPageBytes), kTilePages);
}

// The class whose cached runs can serve the request, or 0.
constexpr SizeClass large_class_for(const LargeRequest& request) {
  if (request.alignment > kPageBytes || request.bytes > kMaxClassBytes) return 0;
  const size_t bytes = align_up(request.bytes, request.alignment);
  return bytes > kMaxSmallBytes ? aligned_class_for(bytes) : 0;
}

// Null unless the block is a run that is in use.
inline Span* find_run(const void* block) {
  Span* span = find_span(address_of(block));
  const bool found = span != nullptr && span->state.get() == Span::State::kLarge &&
                     span->block() == address_of(block);
  return found ? span : nullptr;
}

// Makes a block of a run that was one of the same size before.
inline void* hand_out(Span& span, const LargeRequest& request) {
  span.offset = colour_for(span.start, request.alignment);
  span.note = request.note;
  span.requested = request.bytes - request.spare;
  span.state.set(Span::State::kLarge);
  return pointer_to(span.block());
}

// The same for any run of pages_for the request, which has that many `usable` bytes.
inline void* make_large_block(Span& span, size_t usable, const LargeRequest& request) {
  POOLALLOC_ASSERT(span.pages == pages_for(usable, request.alignment));
  span.first_usable = span.usable = usable;
  domain_at(span.start).large_bytes.fetch_add(usable, std::memory_order_relaxed);
  span.size_class.set(large_class_for(request));
  span.filled = false;
  return hand_out(span, request);
}

// A block keeps its room while it is asked for nearly as much as it ever was, and so can grow in
// steps or wobble for free. `requested` is that most.
constexpr bool is_near(size_t bytes, size_t requested, size_t usable) {
  return bytes <= usable && bytes >= requested - requested / 8;
}

// The quick part of a loose resize, for a run without a note.
inline bool keeps_its_size(const void* block, size_t bytes) {
  Span* span = find_run(block);
  if (span == nullptr || span->note != nullptr || !is_near(bytes, span->requested, span->usable)) {
    return false;
  }
  span->requested = std::max<size_t>(span->requested, bytes);
  return true;
}

// Frees a mapping, and returns a run as kCached. Aborts unless it is the start of such a block.
// `freed` is set to what find_block would have returned.
Span* unmake_large_block(void* block, Block& freed);

// For such a run that has no class, and is bigger than a small block.
void keep_as_spare(Span& span);

enum class Resize : uint8_t {
  kLoosely,  // it may move without a copy, and keep room ahead
  kExactly,  // where it is, to usable_bytes
};

// Where it is, to usable_bytes. False if it stays as it was.
bool resize_run(Span& span, size_t bytes);

void set_note(void* block, void* note);

}  // namespace poolalloc::heap
