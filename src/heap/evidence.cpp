// Rare code: see preload/rare_code.ld.
#include "heap/evidence.hpp"

#include <algorithm>

#include "os/memory.hpp"

namespace poolalloc::heap {
namespace {

constexpr size_t kCreditBytes = 12 * kMiB;
constinit std::atomic<size_t> credit_spent{0};

// Between samples while they disagree. Agreement doubles it, up to what a late change may cost in
// memory for a filled kind, and in speed for the others.
constexpr size_t kFirstDistance = 256 * kKiB;
constexpr int kMaxCalm[2] = {4, 3};

constexpr uint32_t kMark = 0x706f6f6c;

// A sample is an address, plus kMarked if kMark was written there; or one of the others.
enum : uintptr_t { kEmpty, kMarked, kWritten, kUnwritten, kLeastAddress };

bool was_written(uintptr_t sample) {
  if ((sample & kMarked) != 0) return os::word_differs(sample - kMarked, kMark);
  // A table may be zero in many places. The odd stride meets each field of its entries.
  for (size_t i = 0; i < 8; ++i) {
    if (os::word_differs(sample + i * 33 * sizeof(uint64_t), 0)) return true;
  }
  return false;
}

}  // namespace

void Evidence::review(Kind& kind) {
  const size_t taken = kind.taken.get();
  const size_t count = std::min(taken, kSamples);
  size_t misses = 0;
  bool newest_written = false;
  for (size_t age = 1; age <= count && (misses <= count / 4 || misses == age - 1); ++age) {
    Relaxed<uintptr_t>& slot = kind.samples[(taken - age) % kSamples];
    const uintptr_t sample = slot.get();
    if (sample >= kLeastAddress && was_written(sample)) slot.set(kWritten);
    if (slot.get() != kWritten) ++misses;
    newest_written |= age == 1 && misses == 0;
  }
  const bool filled = count >= 2 && misses <= count / 4;
  const bool agrees = count == kSamples && filled == kind.filled.get() && filled == newest_written;
  kind.calm.set(agrees ? std::min(kind.calm.get() + 1, kMaxCalm[filled ? 1 : 0]) : 0);
  kind.filled.set(filled);
  kind.barely_used.set(misses == count);
}

Evidence::Verdict Evidence::observe(size_t block_bytes, size_t bytes, bool zeroed, bool recycling) {
  const size_t doubling =
      std::min<size_t>(std::bit_width((block_bytes - 1) / kPageBytes), kDoublings);
  const auto index = static_cast<uint8_t>(2 * doubling + (zeroed ? 1 : 0));
  Kind& kind = kinds_[index];
  uint8_t samples = 0;
  const bool settled = recycling && !zeroed && kind.calm.get() != 0;
  kind.unseen.add(kind.filled.get() ? std::min(bytes, kChunkBytes)
                                    : std::min(bytes, 2 * kFirstDistance) >> (settled ? 7 : 0));
  if (kind.unseen.get() >= kFirstDistance << kind.calm.get()) {
    kind.unseen.set(0);
    review(kind);
    samples = kind.calm.get() != 0 ? 1 : std::clamp<size_t>(block_bytes / kFirstDistance, 1, 4);
  }
  return {kind.filled.get(), kind.barely_used.get(), index, samples};
}

Evidence::Verdict Evidence::judge(size_t block_bytes, size_t bytes, bool zeroed, bool recycling) {
  Verdict verdict = observe(block_bytes, bytes, zeroed, recycling);
  Kind& kind = kinds_[verdict.kind];
  // A table is touched all over. Other blocks that are barely used are used from one end, and
  // their sample costs a second huge page.
  const size_t risk = std::min(bytes, zeroed ? kGiB : 2 * kChunkBytes);
  if (verdict.filled) {
    uint32_t owed = kind.borrowed.load(std::memory_order_relaxed);
    const auto repaid = static_cast<uint32_t>(std::min<size_t>(owed, risk / 4));
    if (repaid != 0 &&
        kind.borrowed.compare_exchange_strong(owed, owed - repaid, std::memory_order_relaxed)) {
      credit_spent.fetch_sub(repaid, std::memory_order_relaxed);
    }
  } else if (credit_spent.load(std::memory_order_relaxed) + risk <= kCreditBytes) {
    credit_spent.fetch_add(risk, std::memory_order_relaxed);
    kind.borrowed.fetch_add(risk, std::memory_order_relaxed);
    verdict.filled = true;
  }
  if (verdict.filled && bytes > kChunkBytes && !zeroed && verdict.samples > 1) verdict.samples = 1;
  return verdict;
}

void Evidence::watch(Verdict verdict, uintptr_t block, size_t from, size_t to) {
  Kind& kind = kinds_[verdict.kind];
  const bool marked = !is_zeroed(verdict.kind);
  for (size_t i = 0; i < verdict.samples; ++i) {
    const uint32_t turn = kind.taken.get();
    kind.taken.set(turn + 1);
    // Multiples of the golden ratio spread evenly, however few are taken. The last eighth may be
    // rounding, and the first word becomes a link.
    const uint64_t fraction = (turn + 1) * uint32_t{0x9e3779b9} >> 16;
    size_t offset = from + ((to - from) * 7 / 8 * fraction >> 16);
    // A program that only touches each page does so in steps from the block's start.
    const size_t step = align_down(offset, kPageBytes);
    offset = step > from ? step : align_down(offset, kMinAlignment) + kMinAlignment;
    if (marked) *pointer_to<uint32_t>(block + offset) = kMark;
    kind.samples[turn % kSamples].set(block + offset + (marked ? uintptr_t{kMarked} : 0));
  }
}

void Evidence::settle(uint8_t kind, uintptr_t start, size_t bytes) {
  for (Relaxed<uintptr_t>& slot : kinds_[kind].samples) {
    const uintptr_t sample = slot.get();
    if (sample - start < bytes) slot.set(was_written(sample) ? kWritten : kUnwritten);
  }
}

}  // namespace poolalloc::heap
