#include "heap/huge_pages.hpp"

#include <algorithm>

#include "base/options.hpp"
#include "base/relaxed.hpp"
#include "heap/geometry.hpp"
#include "heap/usage.hpp"
#include "os/memory.hpp"
#include "os/process.hpp"

namespace poolalloc::heap {
namespace {

// A heap is small until it has handed out this much in all, or that much in dense blocks.
constexpr size_t kSmallHeapBytes = 3 * kMiB;
constexpr size_t kSmallDenseBytes = 512 * kKiB;
constexpr size_t kProbeBytes = 2 * kMiB;
constexpr size_t kFirstCredit = 16 * kMiB;
// A block this big loses at most 3% to one huge page.
constexpr size_t kAlwaysWorthBytes = 32 * kChunkBytes;

// Threads race on these. A lost update only misjudges one stretch.
constinit Relaxed<size_t> credit{kFirstCredit};
constinit Relaxed<bool> outgrown;
constinit Relaxed<size_t> probe_bytes;
constinit Relaxed<uint64_t> faults_before_probe;

// Judges the stretch that was handed out on small pages, once it is long enough.
void renew_credit() {
  const size_t probed = probe_bytes.get();
  if (probed != 0 && probed < kProbeBytes) return;
  const uint64_t faults = os::minor_faults();
  if (probed != 0 && (faults - faults_before_probe.get()) * os::page_size() >= probed / 2) {
    credit.add(std::max({kFirstCredit, 4 * probed, usage.resident()}));
  }
  faults_before_probe.set(faults);
  probe_bytes.set(0);
}

}  // namespace

bool heap_is_small() { return !outgrown.get() && usage.peak() < kSmallHeapBytes; }

void note_growth(size_t bytes) {
  if (usage.resident() + bytes >= kSmallHeapBytes) outgrown.set(true);
}

void note_dense_bytes(size_t bytes) {
  if (bytes >= kSmallDenseBytes) outgrown.set(true);
}

bool huge_pages_active() {
  // With bigger base pages the kernel's huge page is 32 or 512 MiB, not a chunk.
  return options.huge_pages && os::page_size() == 4 * kKiB && !heap_is_small();
}

bool looks_filled(uintptr_t start, size_t bytes) {
  constexpr size_t kSampleBytes = 4 * kKiB;
  // Away from the ends, which even a stack or a barely used buffer touches.
  for (const size_t offset : {bytes / 3, bytes / 3 * 2}) {
    const auto* words = pointer_to<const uint64_t>(start + align_down(offset, kSampleBytes));
    const auto* end = words + kSampleBytes / sizeof *words;
    if (std::all_of(words, end, [](uint64_t word) { return word == 0; })) return false;
  }
  return true;
}

void learn_from_freed_block(uintptr_t start, size_t bytes) {
  if (options.huge_pages && credit.get() < kFirstCredit && looks_filled(start, bytes)) {
    credit.add(std::min(4 * bytes, kFirstCredit));
  }
}

bool deserves_huge_pages(size_t bytes, Filling filling) {
  if (!options.huge_pages || os::page_size() != 4 * kKiB) return false;
  if (bytes <= kChunkBytes && !huge_pages_active()) return false;
  const bool may_probe = !os::single_threaded() || usage.resident() >= kQuietHeapBytes;
  if (filling == Filling::kDense) {
    // With no way to look, risk as much again as is sure to be used.
    if (!may_probe && credit.get() < kFirstCredit) credit.add(kChunkBytes);
    return true;
  }
  if (filling == Filling::kFromAnEnd && bytes >= kAlwaysWorthBytes) return true;

  const size_t risk = filling == Filling::kScattered ? bytes : kChunkBytes;
  if (credit.get() < risk && may_probe) renew_credit();
  if (const size_t left = credit.get(); left >= risk) {
    credit.set(left - risk);
    return true;
  }
  if (may_probe) probe_bytes.add(bytes);
  return false;
}

}  // namespace poolalloc::heap
