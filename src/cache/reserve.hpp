// How many batches of one size class a CPU keeps private, beyond its list.
#pragma once

#include <algorithm>

#include "base/relaxed.hpp"

namespace poolalloc::cache {

// CPUs that each free and reuse their own blocks would rob each other by turns, and end up sharing
// every cache line. So a CPU that misses batches it gave away keeps more of them from then on. One
// that only frees never misses any, and keeps none.
//
// All zero bits are a fresh start. `most` is the length of the class's longest chain.
class Reserve {
 public:
  uint32_t batches() const { return batches_.get(); }

  // Whether the CPU has long lived on its own batches.
  bool self_sufficient() const { return own_in_a_row_.get() == kSelfSufficientBatches; }

  // A batch went to the chain or the spans.
  void note_given(uint32_t most) {
    if (given_.get() < kConsumerChains * most) {
      given_.add(1);
    } else {
      batches_.set(0);
    }
  }

  // The reserve was empty, and so the owner looked at the head of its chain.
  void note_head(bool found, uint32_t most) {
    const uint32_t given = given_.get();
    if (given == 0) return;
    given_.set(found ? given - 1 : 0);
    // About doubling at most, as a consumer that turns producer misses everything once.
    if (!found) batches_.set(std::min(batches() + std::min(given, batches() + 2), most));
  }

  // A batch came from the reserve or the own head, or else from a tail or a victim.
  void note_source(bool own) {
    own_in_a_row_.set(own ? std::min(own_in_a_row_.get() + 1, kSelfSufficientBatches) : 0);
  }

  // Whether a run of frees that held batches of the own stripe has come to a foreign one. CPUs that
  // trade all their blocks free only one kind at a time, and do best to reuse them.
  bool is_stray(bool own_stripe) {
    if (own_stripe) freed_own_.set(true);
    return !own_stripe && freed_own_.get();
  }

  void note_refill() { freed_own_.set(false); }

  void note_drain() {
    batches_.set(batches() / 2);
    given_.set(0);
  }

 private:
  static constexpr int kSelfSufficientBatches = 16;
  // Giving away this many chains without a miss makes a consumer.
  static constexpr uint32_t kConsumerChains = 8;

  Relaxed<uint16_t> batches_;
  Relaxed<uint16_t> given_;  // less those taken back
  Relaxed<uint8_t> own_in_a_row_;
  Relaxed<bool> freed_own_;  // since the last refill
};

}  // namespace poolalloc::cache
