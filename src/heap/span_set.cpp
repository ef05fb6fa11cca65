#include "heap/span_set.hpp"

#include <utility>

#include "base/text.hpp"
#include "heap/usage.hpp"

namespace poolalloc::heap {
namespace {

using State = Span::State;

const ClassInfo& info_of(const Span& span) { return kClasses[span.size_class.get()]; }

uint64_t* bitmap(Span& span, const ClassInfo& info) {
  return info.span_blocks <= 64 ? &span.free_word : span.free_bits;
}

size_t dense_bytes(const Span& span, const ClassInfo& info) {
  return info.bytes <= kMaxDenseBytes ? span.bytes() : 0;
}

uint64_t lowest_ones(uint64_t mask, size_t count) {
  const uint64_t solid = bit_range(std::countr_zero(mask), count);
  if ((mask & solid) == solid) return solid;
  uint64_t rest = mask;
  for (; count != 0; --count) rest &= rest - 1;
  return mask ^ rest;
}

// The lowest blocks of the group whose first pages are all resident.
size_t count_backed_starts(uintptr_t base, uint64_t mask, const ClassInfo& info) {
  uint64_t rest = mask;
  while (rest != 0) {
    const uintptr_t block = base + std::countr_zero(rest) * info.bytes;
    if (!is_backed(block)) break;
    const size_t last_in_page = info.index_of((block | (kPageBytes - 1)) - base);
    rest &= ~bit_range(0, std::min<size_t>(last_in_page + 1, 64));
  }
  return std::popcount(mask ^ rest);
}

// Calls visit(start, bytes) for each run of free blocks. The last takes in the span's unused end.
template <typename Visit>
void for_each_gap(const Span& span, const ClassInfo& info, const uint64_t* bits, Visit visit) {
  const auto word = [&](size_t i) { return bits[i]; };
  for_each_run(divide_up(info.span_blocks, 64), word, [&](size_t first, size_t count) {
    const size_t from = first * info.bytes;
    const size_t bytes =
        first + count == info.span_blocks ? span.bytes() - from : count * info.bytes;
    if (bytes >= kPageBytes) visit(span.start + from, bytes);
  });
}

}  // namespace

void SpanSet::take(Carving& carving, bool resident_only) {
  // Look before locking: a growing heap finds nothing here, time after time.
  if (free_blocks() == 0) return;
  const BriefGuard guard(lock_);
  while (carving.wanted != 0 && carving.filled < carving.groups.size()) {
    Span* span = open_.empty() ? closed_.front() : open_.front();
    if (span == nullptr) break;
    if (span->state.get() == State::kClosed) {
      if (carving.filled != 0 || (resident_only && span->fresh)) break;
      closed_.remove(span);
      closed_blocks_.subtract(span->free_blocks.get());
      span->state.set(State::kOpen);
      set_tags(*span, tag_at(span->start) - kClosed);
      open_.push_front(span);
    }
    take_from(*span, carving);
  }
}

void SpanSet::take_new(Tag tag, Span& span, Carving& carving) {
  const ClassInfo& info = kClasses[class_of(tag)];
  ChunkMetadata& metadata = region_at(span.start).metadata(chunk_index(span.start));
  span.free_bits = metadata.free_bits[tile_index(span.start) % kChunkTiles];
  uint64_t* bits = bitmap(span, info);
  for (size_t first = 0; first < info.span_blocks; first += 64) {
    bits[first / 64] = bit_range(0, std::min<size_t>(info.span_blocks - first, 64));
  }
  for (uintptr_t tile = span.start; tile < span.end(); tile += kTileBytes) {
    span_at(tile).first = &span;
  }
  POOLALLOC_ASSERT(span.bytes() == info.span_bytes() && span.start % kTileBytes == 0);
  POOLALLOC_ASSERT(tag_at(span.start) == 0 && span.state.get() == State::kNone);
  set_tags(span, tag);
  usage.add_dense(dense_bytes(span, info));
  const BriefGuard guard(lock_);
  span.size_class.set(class_of(tag));
  span.state.set(State::kOpen);
  span.free_blocks.set(info.span_blocks);
  span_count_.add(1);
  free_blocks_.add(info.span_blocks);
  open_.push_front(&span);
  take_from(span, carving);
}

// Requires an open span that is on the list.
void SpanSet::take_from(Span& span, Carving& carving) {
  const ClassInfo& info = info_of(span);
  uint64_t* bits = bitmap(span, info);
  const size_t before = span.free_blocks.get();
  POOLALLOC_ASSERT(span.state.get() == State::kOpen && before != 0 && before <= info.span_blocks);
  size_t left = before;
  for (size_t word = 0; carving.wanted != 0 && left != 0 && carving.filled < carving.groups.size();
       ++word) {
    uint64_t mask = bits[word];
    if (mask == 0) continue;
    const uintptr_t base = span.start + word * 64 * info.bytes;
    if (span.fresh) {
      // Linking touches a page of each block, so it goes at most one page beyond the resident ones.
      const size_t backed = count_backed_starts(base, mask, info);
      if (backed != static_cast<size_t>(std::popcount(mask))) {
        carving.wanted =
            std::min(std::max({backed, info.index_of(kPageBytes), size_t{1}}), carving.wanted);
      }
    }
    const size_t count = std::min<size_t>(std::popcount(mask), carving.wanted);
    if (count < static_cast<size_t>(std::popcount(mask))) mask = lowest_ones(mask, count);
    bits[word] ^= mask;
    carving.groups[carving.filled++] = {base, mask};
    carving.wanted -= count;
    left -= count;
    if (span.fresh && !carving.zeroed) {
      const size_t first = std::countr_zero(mask);
      touch(base + first * info.bytes, (std::bit_width(mask) - first) * info.bytes);
    }
  }
  span.free_blocks.set(left);
  free_blocks_.subtract(before - left);
  if (left != 0) return;
  open_.remove(&span);
  span.fresh = false;
}

void SpanSet::give(SizeClass size_class, std::span<const ReturnedGroup> groups, List<Span>& empty) {
  const ClassInfo& info = kClasses[size_class];
  const BriefGuard guard(lock_);
  size_t total = 0;
  for (const ReturnedGroup& group : groups) {
    Span& span = *group.span;
    uint64_t& bits = bitmap(span, info)[group.word()];
    if (const uint64_t twice = bits & group.mask) [[unlikely]]
      report_misuse("double free", pointer_to(group.lowest_of(twice, info.bytes)));
    bits |= group.mask;
    const size_t before = span.free_blocks.get();
    const size_t count = std::popcount(group.mask);
    span.free_blocks.set(before + count);
    POOLALLOC_ASSERT(span.size_class.get() == size_class && before + count <= info.span_blocks);
    total += count;
    if (span.state.get() != State::kOpen) [[unlikely]] {
      closed_blocks_.add(count);
      span.measured.set(false);
      if (span.state.get() == State::kSweeping) continue;
    }
    if (before == 0) open_.push_front(&span);
    if (before + count == info.span_blocks) [[unlikely]] {
      free_blocks_.add(std::exchange(total, 0));
      retire(span, empty);
    }
  }
  free_blocks_.add(total);
}

// Requires a span that is on its list.
void SpanSet::retire(Span& span, List<Span>& empty) {
  const bool open = span.state.get() == State::kOpen;
  (open ? open_ : closed_).remove(&span);
  if (!open) closed_blocks_.subtract(span.free_blocks.get());
  free_blocks_.subtract(span.free_blocks.get());
  POOLALLOC_ASSERT(span_count() != 0 && closed_blocks() <= free_blocks());
  span_count_.subtract(1);
  usage.add_dense(-dense_bytes(span, info_of(span)));
  span.state.set(State::kNone);
  span.size_class.set(0);
  set_tags(span, 0);
  empty.push_back(&span);
}

// A span's class is set and cleared under the lock of its set, so under ours it tells the truth.
void SpanSet::close(SizeClass size_class, Span& span, size_t least_free) {
  const BriefGuard guard(lock_);
  if (span.size_class.get() != size_class) return;
  if (span.state.get() == State::kClosed) {
    closed_.remove(&span);
  } else if (span.state.get() == State::kOpen && span.free_blocks.get() >= least_free) {
    open_.remove(&span);
    closed_blocks_.add(span.free_blocks.get());
    span.state.set(State::kClosed);
    span.closed_epoch.set(current_epoch.get());
    span.measured.set(false);
    span.gap_pages.set(0);
    set_tags(span, tag_at(span.start) + kClosed);
  } else {
    return;
  }
  closed_.push_front(&span);
}

void SpanSet::measure(SizeClass size_class, Span& span) {
  const ClassInfo& info = kClasses[size_class];
  const BriefGuard guard(lock_);
  if (span.size_class.get() != size_class || span.state.get() != State::kClosed) return;
  size_t backed = 0;
  for_each_gap(span, info, bitmap(span, info),
               [&](uintptr_t start, size_t bytes) { backed += backed_bytes(start, bytes); });
  span.gap_pages.set(backed / kPageBytes);
  span.measured.set(true);
}

void SpanSet::sweep(SizeClass size_class, Span& span, List<Span>& empty) {
  const ClassInfo& info = kClasses[size_class];
  uint64_t bits[kMaxSpanBlocks / 64];
  {
    const BriefGuard guard(lock_);
    if (span.size_class.get() != size_class || span.state.get() != State::kClosed) return;
    span.gap_pages.set(0);
    std::copy_n(bitmap(span, info), divide_up(info.span_blocks, 64), bits);
    // On no list, the span hands out no block while we work without the lock.
    closed_.remove(&span);
    span.state.set(State::kSweeping);
  }
  for_each_gap(span, info, bits, purge);
  const BriefGuard guard(lock_);
  POOLALLOC_ASSERT(span.state.get() == State::kSweeping);
  span.fresh = true;
  span.state.set(State::kClosed);
  closed_.push_back(&span);
  if (span.free_blocks.get() == info.span_blocks) retire(span, empty);
}

bool SpanSet::is_free(uintptr_t block) {
  const BriefGuard guard(lock_);
  Span& span = *span_at(block).first;
  const ClassInfo& info = info_of(span);
  const size_t index = info.index_of(block - span.start);
  return index < info.span_blocks && (bitmap(span, info)[index / 64] >> (index % 64)) % 2 != 0;
}

}  // namespace poolalloc::heap
