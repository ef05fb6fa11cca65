// Records samples. profile_file.cpp writes them out.
#include "profile/profile.hpp"

#include <atomic>
#include <new>

#include "cache/blocks.hpp"
#include "heap/size_class.hpp"
#include "os/metadata.hpp"
#include "profile/peak.hpp"
#include "profile/sites.hpp"
#include "profile/stack.hpp"

namespace poolalloc::profile {
namespace {

constexpr size_t kMaxFrames = stats::SiteRecord::kMaxDepth;

// The note of a sampled block.
struct Sample {
  Site* site;
  Amount amount;  // what the block stands for
};

// Differs between threads by the counter, and between runs by address-space randomisation.
uint64_t make_seed() {
  static constinit std::atomic<uint64_t> threads{0};
  // Relaxed: the number only has to be unique.
  uint64_t seed = address_of(&threads) + threads.fetch_add(1, std::memory_order_relaxed);
  for (int round = 0; round < 3; ++round) seed = (seed ^ seed >> 32) * 0x9e3779b97f4a7c15U;
  return seed;
}

}  // namespace

void* allocate_sampled(size_t size, size_t alignment, bool zeroed, size_t padding) {
  if (!thread_sampler.seeded()) thread_sampler.seed(make_seed());
  const size_t weight = thread_sampler.weigh(size);
  if (weight == 0) return cache::allocate(size + padding, alignment, zeroed);

  if (void* memory = os::allocate_metadata(sizeof(Sample))) {
    uintptr_t frames[kMaxFrames];
    if (Site* site = find_site({frames, capture_stack(frames)})) {
      auto* sample = new (memory) Sample{site, {(weight + size / 2) / size, weight}};
      if (void* block = cache::allocate_own_pages(size + padding, alignment, zeroed, sample)) {
        site->live.add(sample->amount);
        site->allocated.add(sample->amount);
        track_peak(weight);
        return block;
      }
    }
    os::free_metadata(memory, sizeof(Sample));
  }
  // Short of memory, lose the sample and not the allocation.
  return cache::allocate(size + padding, alignment, zeroed);
}

void resize_sample(void* note, size_t size) {
  Sample& sample = *static_cast<Sample*>(note);
  sample.site->live.subtract(sample.amount);
  sample.site->allocated.add({0, excess(size, sample.amount.bytes)});
  const uint64_t change = size - sample.amount.bytes;
  sample.amount = {1, size};
  sample.site->live.add(sample.amount);
  track_peak(change);
}

void forget_sample(void* note) {
  const Sample& sample = *static_cast<Sample*>(note);
  sample.site->live.subtract(sample.amount);
  track_peak(-sample.amount.bytes);
  os::free_metadata(note, sizeof(Sample));
}

}  // namespace poolalloc::profile
