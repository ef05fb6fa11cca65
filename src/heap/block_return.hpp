// Gives blocks back to their spans, many under one lock.
#pragma once

#include "heap/span_set.hpp"

namespace poolalloc::heap {
namespace detail {

void give_groups(Tag tag, std::span<ReturnedGroup> groups);
[[noreturn]] void reject_block(Tag tag, uintptr_t block);

inline Span& checked_page(Tag tag, uintptr_t block) {
  Leaf* leaf = find_leaf(block);
  if (leaf == nullptr || leaf->tag(block).get() != tag) [[unlikely]]
    reject_block(tag, block);
  return leaf->chunk(block).metadata->spans[page_in_chunk(block)];
}

// Most blocks lie in spans of one page, whose start needs no look-up.
template <bool kOnePage, typename Next>
void return_blocks(Tag tag, Next next) {
  const ClassInfo info = kClasses[class_of(tag)];
  ReturnedGroup groups[48];
  ReturnedGroup* end = groups;
  uintptr_t group = 0;  // names the last of them: its span's start + its word
  uint64_t mask = 0;
  while (const uintptr_t block = next()) {
    const uintptr_t start =
        kOnePage ? align_down(block, kPageBytes) : checked_page(tag, block).first->start;
    const size_t index = info.index_of(block - start);
    if (start + index * info.bytes != block || index >= info.span_blocks) [[unlikely]]
      reject_block(tag, block);
    const uint64_t bit = uint64_t{1} << index % 64;
    if (start + index / 64 == group) {
      if ((mask & bit) != 0) [[unlikely]]
        reject_block(tag, block);
      end[-1].mask = mask |= bit;
      continue;
    }
    if (end == std::end(groups)) [[unlikely]] {
      give_groups(tag, groups);
      end = groups;
    }
    group = start + index / 64;
    mask = bit;
    *end++ = {&checked_page(tag, start), index / 64, mask};
  }
  if (end != groups) give_groups(tag, {groups, end});
}

}  // namespace detail

// Takes blocks from `next` until it returns 0; each may be reused from then on. Aborts unless each
// is the start of a block that has this tag and is not free in its span.
template <typename Next>
void return_blocks(Tag tag, Next next) {
  if (kClasses[class_of(tag)].span_pages == 1) return detail::return_blocks<true>(tag, next);
  detail::return_blocks<false>(tag, next);
}

}  // namespace poolalloc::heap
