// Gives small blocks back to their spans, many under one lock.
#pragma once

#include <utility>

#include "heap/span_set.hpp"

namespace poolalloc::heap {
namespace detail {

void give_groups(SizeClass size_class, std::span<ReturnedGroup> groups);
[[noreturn]] void reject_block(SizeClass size_class, uintptr_t block);

// Open or closed, and on any node: a list may hold blocks that were lent, and a tag may change
// while its block is on the way.
inline Span& checked_tile(SizeClass size_class, uintptr_t block) {
  if (class_of(tag_at(block)) != size_class) [[unlikely]]
    reject_block(size_class, block);
  return span_at(block);
}

// Most blocks lie in spans of one tile, whose start needs no look-up. Whether a block joins the
// group of the one before cannot be predicted, so no branch depends on it.
template <bool kOneTile, typename Next>
void return_blocks(SizeClass size_class, Next next) {
  const ClassInfo info = kClasses[size_class];
  constexpr size_t kMostGroups = 64;
  ReturnedGroup groups[kMostGroups];
  size_t count = 0;
  uintptr_t group = 0;  // the last one's start_plus_word
  uint64_t mask = 0;
  while (const uintptr_t block = next()) {
    const uintptr_t start =
        kOneTile ? align_down(block, kTileBytes) : checked_tile(size_class, block).first->start;
    const size_t index = info.index_of(block - start);
    const uint64_t bit = uint64_t{1} << index % 64;
    const uint64_t is_new = std::exchange(group, start + index / 64) != start + index / 64 ? 1 : 0;
    mask &= is_new - 1;
    if (start + index * info.bytes != block || index >= info.span_blocks || (mask & bit) != 0)
        [[unlikely]] {
      reject_block(size_class, block);
    }
    count += is_new;
    groups[count - 1].start_plus_word = group;
    groups[count - 1].mask = mask |= bit;
    if (count == kMostGroups) [[unlikely]] {
      give_groups(size_class, groups);
      count = group = 0;
    }
  }
  if (count != 0) give_groups(size_class, {groups, count});
}

}  // namespace detail

// Takes blocks from `next` until it returns 0; each may be reused from then on. Aborts unless each
// is the start of a block of this class that is not free in its span.
template <typename Next>
void return_blocks(SizeClass size_class, Next next) {
  if (kClasses[size_class].span_tiles == 1) return detail::return_blocks<true>(size_class, next);
  detail::return_blocks<false>(size_class, next);
}

// The same for one, without reading or writing it.
void return_block(SizeClass size_class, uintptr_t block);

}  // namespace poolalloc::heap
