#include "heap/span_set.hpp"

#include <utility>

#include "base/text.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

uint64_t* bitmap(Span& span, const ClassInfo& info) {
  return info.span_blocks <= 64 ? &span.free_word : span.free_bits;
}

// Sweeping works in units of whole kernel pages, at most 64 to a span.
size_t sweep_unit(const Span& span) {
  return std::max(os::page_size(), std::bit_ceil(divide_up(span.bytes(), 64)));
}

size_t purged_bytes_of(const Span& span) {
  return span.purged == 0 ? 0 : std::popcount(span.purged) * sweep_unit(span);
}

// The units that lie wholly inside the span and hold no part of a block in use.
uint64_t free_units(Span& span, const ClassInfo& info) {
  const size_t unit = sweep_unit(span);
  const uint64_t* bits = bitmap(span, info);
  uint64_t units = 0;
  size_t offset = align_up(span.start, unit) - span.start;
  for (size_t i = 0; offset + unit <= span.bytes(); ++i, offset += unit) {
    const size_t end = std::min<size_t>(info.index_of(offset + unit - 1) + 1, info.span_blocks);
    size_t block = info.index_of(offset);
    while (block < end && (bits[block / 64] >> (block % 64)) % 2 != 0) ++block;
    if (block >= end) units |= uint64_t{1} << i;
  }
  return units;
}

uint64_t lowest_ones(uint64_t mask, size_t count) {
  uint64_t rest = mask;
  for (; count != 0; --count) rest &= rest - 1;
  return mask ^ rest;
}

}  // namespace

void format_span(Span& span, Tag tag) {
  const ClassInfo& info = kClasses[class_of(tag)];
  span.state = Span::State::kSmall;
  span.free_blocks = info.span_blocks;
  span.purged = 0;
  span.free_bits = chunk_at(span.start).metadata->free_bits[page_in_chunk(span.start)];
  uint64_t* bits = bitmap(span, info);
  for (size_t first = 0; first < info.span_blocks; first += 64) {
    bits[first / 64] = bit_range(0, std::min<size_t>(info.span_blocks - first, 64));
  }
  for (uintptr_t page = span.start; page < span.end(); page += kPageBytes) {
    span_at(page).first = &span;
    set_tag(page, tag);
  }
}

bool unformat_span(Span& span) {
  for (uintptr_t page = span.start; page < span.end(); page += kPageBytes) set_tag(page, 0);
  // The page heap counts whole pages as resident or not, so finish what a sweep began.
  const size_t purged = purged_bytes_of(span);
  const bool gone = purged != 0 && (span.start | span.end()) % os::page_size() == 0 &&
                    os::purge(span.start, span.bytes());
  if (gone) {
    usage.shrank(span.bytes() - purged);
  } else if (purged != 0) {
    usage.grew(purged);
  }
  return gone;
}

size_t SpanSet::take(Tag tag, size_t wanted, std::span<BlockGroup> groups) {
  // Look before locking: a growing heap finds nothing here, time after time.
  if (free_blocks() == 0) return 0;
  const ClassInfo& info = kClasses[class_of(tag)];
  size_t filled = 0;
  const Guard guard(lock_);
  while (wanted != 0 && filled < groups.size()) {
    Span* span = partial_.empty() ? swept_.front() : partial_.front();
    if (span == nullptr) break;
    unlink(*span);
    filled += take_from(*span, info, wanted, groups.subspan(filled));
  }
  return filled;
}

size_t SpanSet::take_new(Tag tag, Span& span, size_t wanted, std::span<BlockGroup> groups) {
  const ClassInfo& info = kClasses[class_of(tag)];
  const Guard guard(lock_);
  span_count_.add(1);
  free_blocks_.add(info.span_blocks);
  return take_from(span, info, wanted, groups);
}

// The span is on no list, and goes onto the right one.
size_t SpanSet::take_from(Span& span, const ClassInfo& info, size_t& wanted,
                          std::span<BlockGroup> groups) {
  uint64_t* bits = bitmap(span, info);
  size_t filled = 0;
  for (size_t word = 0; wanted != 0 && span.free_blocks != 0 && filled < groups.size(); ++word) {
    uint64_t mask = bits[word];
    if (mask == 0) continue;
    size_t count = std::popcount(mask);
    if (count > wanted) {
      count = wanted;
      mask = lowest_ones(mask, count);
    }
    bits[word] ^= mask;
    groups[filled++] = {span.start + word * 64 * info.bytes, mask};
    wanted -= count;
    span.free_blocks -= count;
    free_blocks_.subtract(count);
  }
  if (span.purged != 0) [[unlikely]] {
    const size_t before = purged_bytes_of(span);
    span.purged &= free_units(span, info);
    purged_bytes_.subtract(before - purged_bytes_of(span));
    usage.grew(before - purged_bytes_of(span));
  }
  span.state = Span::State::kSmall;
  if (span.free_blocks != 0) link_as_recent(span);
  return filled;
}

void SpanSet::give(Tag tag, std::span<const ReturnedGroup> groups, List<Span>& empty) {
  const ClassInfo& info = kClasses[class_of(tag)];
  const Guard guard(lock_);
  size_t total = 0;
  for (const ReturnedGroup& group : groups) {
    Span* span = group.span;
    const uint64_t mask = group.mask;
    uint64_t& bits = bitmap(*span, info)[group.word];
    if (const uint64_t twice = bits & mask) [[unlikely]] {
      const size_t index = group.word * 64 + std::countr_zero(twice);
      report_misuse("double free", pointer_to(span->start + index * info.bytes));
    }
    bits |= mask;
    const size_t before = span->free_blocks;
    const size_t count = std::popcount(mask);
    span->free_blocks = before + count;
    total += count;
    if (before == 0 || before + count == info.span_blocks || span->state != Span::State::kSmall)
        [[unlikely]] {
      free_blocks_.add(std::exchange(total, 0));
      relist(*span, info, before == 0, empty);
    }
  }
  free_blocks_.add(total);
}

// After a full, swept or now empty span has had blocks back. Other spans keep their place and their
// age, or a trickle of frees would put off their sweep for ever.
void SpanSet::relist(Span& span, const ClassInfo& info, bool was_full, List<Span>& empty) {
  if (span.state == Span::State::kSweeping) return;
  if (!was_full) unlink(span);
  if (span.free_blocks == info.span_blocks) {
    retire(span, info, empty);
  } else {
    link_as_recent(span);
  }
}

bool SpanSet::sweep(Tag tag, PageHeap& pages, uint32_t last_epoch, List<Span>& empty) {
  const ClassInfo& info = kClasses[class_of(tag)];
  // Bounded, because other threads may keep adding spans.
  for (size_t left = span_count(); left != 0; --left) {
    Span* span = nullptr;
    uint64_t units = 0;
    size_t free_before = 0;
    {
      const Guard guard(lock_);
      span = partial_.back();
      if (span == nullptr) return false;
      if (static_cast<int32_t>(span->used_epoch - last_epoch) > 0) return true;
      unlink(*span);
      units = free_units(*span, info) & ~span->purged;
      if (units == 0) {
        span->state = Span::State::kSwept;
        swept_.push_front(span);
        continue;
      }
      // On no list, the span hands out no block while we work without the lock.
      span->state = Span::State::kSweeping;
      free_before = span->free_blocks;
    }

    pages.break_huge_pages(*span);
    const size_t unit = sweep_unit(*span);
    uint64_t purged = 0;
    for_each_run(units, [&](size_t first, size_t count) {
      if (os::purge(align_up(span->start, unit) + first * unit, count * unit)) {
        purged |= bit_range(first, count);
      }
    });

    const Guard guard(lock_);
    span->purged |= purged;
    purged_bytes_.add(std::popcount(purged) * unit);
    usage.shrank(std::popcount(purged) * unit);
    if (span->free_blocks == info.span_blocks) {
      retire(*span, info, empty);
    } else if (span->free_blocks != free_before) {
      link_as_recent(*span);
    } else {
      span->state = Span::State::kSwept;
      swept_.push_front(span);
    }
  }
  return false;
}

bool SpanSet::is_free(Tag tag, uintptr_t block) {
  const ClassInfo& info = kClasses[class_of(tag)];
  Span& span = *span_at(block).first;
  const size_t index = info.index_of(block - span.start);
  const Guard guard(lock_);
  return index < info.span_blocks && (bitmap(span, info)[index / 64] >> (index % 64)) % 2 != 0;
}

void SpanSet::unlink(Span& span) {
  (span.state == Span::State::kSwept ? swept_ : partial_).remove(&span);
}

void SpanSet::link_as_recent(Span& span) {
  span.state = Span::State::kSmall;
  span.used_epoch = current_epoch.get();
  partial_.push_front(&span);
}

void SpanSet::retire(Span& span, const ClassInfo& info, List<Span>& empty) {
  span_count_.subtract(1);
  free_blocks_.subtract(info.span_blocks);
  purged_bytes_.subtract(purged_bytes_of(span));
  empty.push_back(&span);
}

const char* SpanSet::verify(Tag tag) {
  const ClassInfo& info = kClasses[class_of(tag)];
  const Guard guard(lock_);
  size_t total = 0;
  for (const List<Span>* list : {&partial_, &swept_}) {
    for (Span* span = list->front(); span != nullptr; span = span->next) {
      size_t count = 0;
      for (size_t word = 0; word * 64 < info.span_blocks; ++word) {
        count += std::popcount(bitmap(*span, info)[word]);
      }
      if (count != span->free_blocks) return "a span's free blocks are miscounted";
      if (count == 0 || count >= info.span_blocks) return "a full or empty span is listed";
      if ((span->purged & ~free_units(*span, info)) != 0) return "a block in use was purged";
      for (uintptr_t page = span->start; page < span->end(); page += kPageBytes) {
        if (tag_at(page) != tag || span_at(page).first != span) return "a page is mislabelled";
        if ((chunk_at(page).free & page_bit(page)) != 0) return "a span's page is free";
      }
      total += count;
    }
  }
  // Less, if a span is being swept.
  return total <= free_blocks() ? nullptr : "a size class's free blocks are miscounted";
}

}  // namespace poolalloc::heap
