// The numbers of the cache and reclaim policy. docs/architecture.md tells the policy in words. A
// "share" of n is one n-th, and the heap is what is known to be held, not what was asked for.
#pragma once

#include "base/bits.hpp"
#include "os/process.hpp"

namespace poolalloc::policy {

// The budget of all caches together.

// What live blocks swing by grows with the heap and with the CPUs at work. But many CPUs must not
// make a small heap big, so beyond the first they get at most so many eighths of it.
inline constexpr size_t kBudgetShare = 16;
inline constexpr size_t kBudgetBytesPerCpu = 4 * kMiB;
inline constexpr size_t kCpuBudgetEighths = 3;
inline constexpr size_t kLeastBudgetBytes = 16 * kMiB;
// Fifths of it for the private lists. The chains get the rest.
inline constexpr size_t kListFifths = 2;
inline constexpr size_t kLeastListBytes = 32 * kKiB;  // of one CPU: a few blocks of each class
inline constexpr size_t kMostListBytes = 8 * kMiB;    // more would not stay in its cache
// Each epoch halves the budget, so many times at most. So many slow paths within the time restore
// it: they take about 1% of that time. Blocks that overflow to the spans count as a share of one.
inline constexpr int kMostHalvings = 4;
inline constexpr size_t kRestoringMisses = 1000;
inline constexpr os::Nanoseconds kRestoringTime = 10 * os::kMillisecond;
inline constexpr size_t kOverflowShare = 8;

// Private lists.

// Linking touches each block, so a list starts short and doubles when it misses.
inline constexpr size_t kFirstListBytes = 2 * kKiB;
// Random use of n blocks misses once in n^2/4 calls, so few need more.
inline constexpr size_t kListBlocks = 64;
inline constexpr size_t kListBytes = 256 * kKiB;
// Small blocks that come in order, or are handed off, move in longer batches.
inline constexpr size_t kLongListBytes = 32 * kKiB;
// Once a CPU's budget is spent, every so many misses halve its next list in turn. Each list thus
// tends to hold bytes in proportion to its misses, which makes their sum least.
inline constexpr uint32_t kDenialsPerCut = 32;
// Splitting a list walks it, so a program must hover at its edge once for so many of its blocks.
inline constexpr size_t kBlocksPerReversal = 32;

// A busy program's empty chain keeps a ring of so many slots. Rings come from one lock for all
// CPUs.
inline constexpr uint32_t kKeptRingSlots = 64;

// Order.

// Blocks up to this size share cache lines, and so gain much from being in address order.
inline constexpr size_t kMaxOrderedBytes = 256;
// A batch counts as ordered if its first links each step by one block.
inline constexpr size_t kOrderedLinks = 8;
// Such batches gain most from the chains. They count a share of their size, up to so much in one.
inline constexpr size_t kOrderedChargeShare = 4;
inline constexpr size_t kOrderedChainBytes = 8 * kMiB;
// A list that goes to the spans has so many blocks, which is also what a teardown leaves out of
// order. Shorter ones must not cost a lock each, so a chain keeps nearly as many of them.
inline constexpr size_t kSortedListBlocks = 32;
// After more misses in a row it has one for each, up to so many: each takes 10 ns, in one call.
inline constexpr int kLongestStreak = 127;
// Blocks that go round between two threads would keep any disorder for good. So one in so many of
// their long batches that are out of order is sorted. Where several producers mix theirs that is in
// vain, so a CPU sorts only so many in an epoch, which takes about a millisecond.
inline constexpr uint32_t kHandoffsPerSort = 16;
inline constexpr uint32_t kSortedHandoffsPerEpoch = 256;
// A new thread's counters are among its first blocks. So many calls get whole cache lines.
inline constexpr uint32_t kFirstCalls = 16;

// Placement.

// From so many bytes of dense blocks on, their new chunks fault as huge pages, of which one is
// unfilled. The child of a fork may be one of hundreds, so it needs more, and of its own.
inline constexpr size_t kHugeFaultsFromBytes = 4 * kMiB;
inline constexpr size_t kChildsHugeFaultsFromBytes = 16 * kMiB;
// On small pages, a class with so many spans has the next one faulted in by one call.
inline constexpr size_t kPrefaultFromSpans = 16;
// A block gets a mapping if it is bigger than any that had one and was freed: the first of its size
// costs its faults anyway. One that grows gets it sooner, and then grows without a copy. Blocks
// that come again are better served from resident pages, up to the third size. The count is far
// below the kernel's limit on mappings.
inline constexpr size_t kDirectFromBytes = 4 * kMiB;
inline constexpr size_t kGrowingDirectFromBytes = 256 * kKiB;
inline constexpr size_t kAlwaysDirectBytes = 32 * kMiB;
inline constexpr size_t kMostDirectBlocks = 2048;
// A run this big is wiped before one reuse in so many. That bounds the earlier owners whose pages
// it keeps, and costs a program that fills it that share of the faults. A loop that gets
// there within the time cannot have faulted in many pages, and is spared.
inline constexpr size_t kWipedFromBytes = 8 * kMiB;
inline constexpr uint32_t kReusesPerWipe = 32;
inline constexpr os::Nanoseconds kTimePerWipe = os::kMillisecond / 20;
// For calloc it is wiped from this size, if so many pages spread over it are still zero.
inline constexpr size_t kWipedZerosFromBytes = kMiB;
inline constexpr size_t kZeroSamples = 8;
// A teardown goes to the kernel if rounds have added this share to what is really resident.
// Asking takes microseconds, and a round that is shorter than the time adds a mebibyte at most.
inline constexpr size_t kGatheredShare = 8;
inline constexpr os::Nanoseconds kTeardownLookTime = os::kMillisecond;
// A domain costs a few mebibytes in spans and chunks that are partly used.
inline constexpr size_t kHeapBytesPerDomain = 48 * kMiB;
// Less is not worth another domain's lock. Only so many are asked, so that growth costs no more on
// a big machine.
inline constexpr size_t kLeastLentBytes = 256 * kKiB;
inline constexpr uint32_t kMostLenders = 16;
// Free memory serves other nodes beyond both sizes. Short of that, placement is worth more.
inline constexpr size_t kLentAbroadFromHeapBytes = 192 * kMiB;
inline constexpr size_t kLentAbroadFromBytes = 12 * kMiB;
// A thread that changes node so often in an epoch has no placement to lose.
inline constexpr uint32_t kWanderingMoves = 4;

// What is left alone.

// Memory that is not worth a thread, a wipe or a child's own domain.
inline constexpr size_t kLittleBytes = 4 * kMiB;
// Idle pages among used ones, and gaps that another domain could use.
inline constexpr size_t kToleratedShare = 32;
// Gaps in a class, against its blocks in use. From the first share on it is healed. From the second
// on, a few cached blocks may be all that keeps many spans from emptying, and so they are dropped.
inline constexpr size_t kHealedShare = 8;
inline constexpr size_t kPinnedShare = 2;
// Gaps in all classes, once the program is idle.
inline constexpr size_t kIdleGapShare = 16;
// Epochs for which a closed span's free pages wait, as idle pages do.
inline constexpr int kSweepEpochs = 2;
// The share of a huge page for which it is split, by an epoch and when memory is wanted now. It is
// made whole again once no more than the second share is unused.
inline constexpr size_t kEpochSplitShare = 4;
inline constexpr size_t kHugeWasteShare = 16;
// The thread faults that share of the heap in ahead, up to so many chunks. Each time that it wakes,
// another task may have to wait for its CPU, so it should do that seldom.
inline constexpr size_t kMostChunksAhead = 4;
// Epochs for which a mapping must have lived. A huge page takes a millisecond to make.
inline constexpr uint32_t kLongLivedEpochs = 2;
// An administrator may change the system's settings for huge pages.
inline constexpr uint32_t kEpochsPerSettings = 16;
// Chunks that are looked at to learn whether an inherited heap is still shared.
inline constexpr size_t kThawSamples = 16;

// Growth.

// The heap has grown when it has risen by this share, and by a chunk. As much idle memory is then
// returned, down to the second share: what a steady heap swings by must not be faulted in again.
inline constexpr size_t kGrowthShare = 128;
inline constexpr size_t kSwingShare = 12;
// Holes among used pages may be what the growing blocks did not fit, and would then be returned
// and faulted in by turns. So only so much of them goes in an epoch.
inline constexpr size_t kHoleBytesPerEpoch = 16 * kMiB;

// The thread.

// In a program that has threads, one more is no surprise.
inline constexpr size_t kThreadedHeapBytes = 8 * kMiB;
// Below this, a lone thread that was not forked sees no system call from us but the mmap family,
// futex, getrandom and the clock, so that small tools run behind strict seccomp filters. Without
// the thread, a process keeps as much idle, or as much as it uses.
inline constexpr size_t kQuietHeapBytes = 64 * kMiB;
// Epochs that a caller makes up for: enough for a block to get from a list to the kernel.
inline constexpr uint64_t kMostCaughtUpEpochs = 4;

// The limit, of which these are shares.

// For what is allocated before we look again. Idle memory may fill the rest.
inline constexpr size_t kHeadroomShare = 8;
// Idle memory that stays even so, as the program is about to reuse it.
inline constexpr size_t kSlackShare = 64;
inline constexpr size_t kLeastSlackBytes = 512 * kKiB;
// Idle in all processes of a cgroup together, since any of them may need the room at any time.
inline constexpr size_t kSiblingsIdleShare = 16;
inline constexpr size_t kMostCountedProcesses = 512;
// Growth after which the kernel's figures are read again.
inline constexpr size_t kReadingShare = 32;
// Gaps are dear to get at, and a busy program soon has them back. So within an epoch, it takes this
// share of the heap to go for them a second time.
inline constexpr size_t kRepeatedReleaseShare = 4;
// So many trims within the time act in full. Further ones act only if there is that much to gain.
inline constexpr uint32_t kTrimsInARow = 8;
inline constexpr os::Nanoseconds kTrimTime = 100 * os::kMillisecond;
inline constexpr size_t kLeastTrimmedBytes = kMiB;

// Steps. Work is counted in nanoseconds as a slow machine takes them, and no clock is read for it.

// A caller takes one step for so many slow paths, or for so many bytes taken from or given to
// pages.
inline constexpr ptrdiff_t kSlowPathsPerStep = 32;
inline constexpr size_t kBytesPerStep = kMiB;
// Reading the clock is a system call. A busy thread does it in one of so many steps.
inline constexpr int kMostStepsPerClock = 32;
inline constexpr size_t kStepWork = 300'000;
inline constexpr size_t kLookWork = 20;   // at a chunk, a list or a class
inline constexpr size_t kMissWork = 150;  // at a block, span or cache that is in no cache
inline constexpr size_t kPageWork = 400;  // returning a small page
inline constexpr size_t kCallWork =
    10'000;                                // a system call that interrupts the process's other CPUs
inline constexpr size_t kReadWork = 2000;  // one that does not
inline constexpr size_t kHugeWork = 30'000;  // returning a huge page, or reading its page table
// For finding chunks that have filled, in each epoch. The copies come on top.
inline constexpr size_t kPromotionWork = 10'000'000;

}  // namespace poolalloc::policy
