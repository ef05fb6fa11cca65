// Records samples. profile_file.cpp writes them out.
#include "profile/profile.hpp"

#include <atomic>
#include <new>

#include "base/options.hpp"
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
  Amount amount;      // what the block stands for
  size_t before = 0;  // its size when sampling began, which is no growth
};

// Differs between threads by the counter, and between runs by address-space randomisation.
uint64_t make_seed() {
  static constinit std::atomic<uint64_t> threads{0};
  // Relaxed: the number only has to be unique.
  uint64_t seed = address_of(&threads) + threads.fetch_add(1, std::memory_order_relaxed);
  for (int round = 0; round < 3; ++round) seed = (seed ^ seed >> 32) * 0x9e3779b97f4a7c15U;
  return seed;
}

// Of the caller's caller, and with no amount yet. Null if memory has run out.
[[gnu::always_inline]] inline Sample* make_sample() {
  void* memory = os::allocate_metadata(sizeof(Sample));
  if (memory == nullptr) return nullptr;
  uintptr_t frames[kMaxFrames];
  if (Site* site = find_site({frames, capture_stack(frames)})) return new (memory) Sample{site, {}};
  os::free_metadata(memory, sizeof(Sample));
  return nullptr;
}

void count(Sample& sample, Amount amount) {
  sample.amount = amount;
  sample.site->live.add(amount);
  sample.site->allocated.add(amount);
  track_peak(amount.bytes);
}

// The bytes that an allocation stands for, or 0.
size_t weigh(size_t size) {
  if (!thread_sampler.seeded()) thread_sampler.seed(make_seed());
  return thread_sampler.weigh(size);
}

Amount amount_for(size_t size, size_t weight) { return {(weight + size / 2) / size, weight}; }

}  // namespace

void* allocate_sampled(size_t size, size_t alignment, bool zeroed, size_t padding) {
  const size_t weight = weigh(size);
  if (weight == 0) return cache::allocate(size + padding, alignment, zeroed);

  if (Sample* sample = make_sample()) {
    if (void* block = cache::allocate_own_pages(size + padding, alignment, zeroed, sample)) {
      count(*sample, amount_for(size, weight));
      return block;
    }
    os::free_metadata(sample, sizeof(Sample));
  }
  // Short of memory, lose the sample and not the allocation.
  return cache::allocate(size + padding, alignment, zeroed);
}

void resample(void* block, void* note, size_t old_size, size_t size) {
  // One that is smaller than the window takes its chance anew, like any other block.
  if (size < Sampler::kWindow) {
    if (note != nullptr) forget_sample(note);
    const size_t weight = sampling() ? weigh(size) : 0;
    Sample* sample = weight != 0 ? make_sample() : nullptr;
    heap::set_note(block, sample);
    if (sample != nullptr) count(*sample, amount_for(size, weight));
    return;
  }
  if (note == nullptr) {
    if (Sample* sample = make_sample()) {
      heap::set_note(block, sample);
      if (options.profile == nullptr) sample->before = old_size;
      count(*sample, {1, minus_or_zero(size, sample->before)});
    }
    return;
  }
  Sample& sample = *static_cast<Sample*>(note);
  size = minus_or_zero(size, sample.before);
  sample.site->live.subtract(sample.amount);
  sample.site->allocated.add({0, minus_or_zero(size, sample.amount.bytes)});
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
