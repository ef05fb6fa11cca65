// Whether the program fills its blocks. Those that it does belong on huge pages and on pages that
// are resident anyway. The others would waste both.
#pragma once

#include <atomic>

#include "base/relaxed.hpp"
#include "heap/geometry.hpp"

namespace poolalloc::heap {

// Each kind of block, which is a doubling of the size and whether calloc asked, is judged by its
// last eight samples: words inside blocks that were handed out. If three quarters have been written
// to, the next block counts as filled. So does any other while 12 MiB of credit last, which bounds
// what wrong guesses cost the process; kinds that prove filled pay theirs back.
//
// The kernel reads the words, by a futex call that compares and does nothing else. That is safe on
// a guard page, works on huge pages, and needs no file and no call that a sandbox would refuse.
//
// All zero bits are a fresh start. Threads race on the fields, which costs a wrong guess at most.
class Evidence {
 public:
  struct Verdict {
    bool filled = false;
    bool barely_used = false;  // not one sample was written to
    uint8_t kind = 0;
    uint8_t samples = 0;  // how many the caller should `watch`
  };

  // For `bytes` that are about to be handed out, in blocks of `block_bytes`. Hold no Lock. While a
  // kind that is not filled is `recycling` pages, little is at stake and it is seldom sampled.
  Verdict judge(size_t block_bytes, size_t bytes, bool zeroed, bool recycling);
  // The same by the samples alone, without credit.
  Verdict observe(size_t block_bytes, size_t bytes, bool zeroed, bool recycling);

  // Takes the verdict's samples from the bytes [from, to) of a block that the caller still holds,
  // and which count as dirty. It marks them, so that zeros which the program writes show too.
  void watch(Verdict verdict, uintptr_t block, size_t from, size_t to);

  // Looks at the samples in this memory for the last time. Hold no Lock.
  void settle(uint8_t kind, uintptr_t start, size_t bytes);

  static bool is_zeroed(uint8_t kind) { return kind % 2 != 0; }

 private:
  static constexpr size_t kSamples = 8;
  static constexpr size_t kDoublings = 18;

  struct Kind {
    Relaxed<uintptr_t> samples[kSamples];
    Relaxed<uint32_t> taken;         // samples ever
    Relaxed<uint32_t> unseen;        // bytes since the last
    std::atomic<uint32_t> borrowed;  // of the credit
    Relaxed<uint8_t> calm;           // doublings of the distance between samples
    Relaxed<bool> filled;
    Relaxed<bool> barely_used;
  };

  static void review(Kind& kind);

  Kind kinds_[2 * (kDoublings + 1)];
};

}  // namespace poolalloc::heap
