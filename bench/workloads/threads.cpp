// Patterns with several threads.
#include <sched.h>

#include <algorithm>
#include <array>
#include <atomic>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

// Carries blocks from one producer to one consumer, in parcels so that it costs little per block.
class Channel {
 public:
  static constexpr size_t kParcelLength = 128;

  bool try_send(Random& random) {
    const size_t sent = sent_.load(std::memory_order_relaxed);  // only this thread writes it
    // Acquire: the consumer has finished with the parcel that is about to be overwritten.
    if (sent - received_.load(std::memory_order_acquire) == kParcels) {
      return false;
    }
    for (void*& block : parcels_[sent % kParcels]) {
      block = allocate_touched(random.between(kSmallest, kLargest));
    }
    sent_.store(sent + 1, std::memory_order_release);  // publishes the parcel
    return true;
  }

  bool try_receive() {
    const size_t received =
        received_.load(std::memory_order_relaxed);            // only this thread writes it
    if (received == sent_.load(std::memory_order_acquire)) {  // pairs with the publication
      return false;
    }
    for (void* block : parcels_[received % kParcels]) {
      if (touched_size(block) - kSmallest > kLargest - kSmallest) {
        fail("a block was overwritten on its way");
      }
      std::free(block);
    }
    received_.store(received + 1, std::memory_order_release);  // hands the parcel back
    return true;
  }

 private:
  static constexpr size_t kParcels = 16;
  static constexpr size_t kSmallest = 16;
  static constexpr size_t kLargest = 256;

  alignas(128) std::atomic<size_t> sent_;
  alignas(128) std::atomic<size_t> received_;
  alignas(128) std::array<std::array<void*, kParcelLength>, kParcels> parcels_;
};

constexpr size_t kMostPairs = 4;

// Calls `step(partner)` until it has succeeded `quota` times with every partner.
template <typename Step>
void exchange_with_all(size_t partners, size_t quota, Step step) {
  std::array<size_t, kMostPairs> done{};
  for (size_t left = partners * quota; left > 0;) {
    const size_t left_before = left;
    for (size_t partner = 0; partner < partners; ++partner) {
      if (done[partner] < quota && step(partner)) {
        ++done[partner];
        --left;
      }
    }
    if (left == left_before) {
      sched_yield();
    }
  }
}

std::span<LiveSet> live_sets(size_t count, size_t blocks_each) {
  const std::span<LiveSet> sets = mapped_array<LiveSet>(count);
  for (LiveSet& set : sets) {
    set = LiveSet(blocks_each);
  }
  return sets;
}

}  // namespace

// Timed from the first thread's first operation to the last thread's last, with all threads alive
// throughout: creating and ending 256 threads is the kernel's work, and `server` covers it.
void independent_threads(size_t count) {
  const std::span<LiveSet> sets = live_sets(count, 128);
  const std::span<double> starts = mapped_array<double>(count);
  const std::span<double> ends = mapped_array<double>(count);
  const size_t operations_each = scaled((count == 1 ? 51'200'000 : 102'400'000) / count);
  pthread_barrier_t barrier;
  pthread_barrier_init(&barrier, nullptr, static_cast<unsigned>(count));
  run_threads(count, [&](size_t index) {
    pthread_barrier_wait(&barrier);
    starts[index] = now();
    sets[index].replace(operations_each, Random(index), kUniform<8, 256>);
    ends[index] = now();
    pthread_barrier_wait(&barrier);
    sets[index].clear();
  });
  report_time(
      *std::max_element(ends.begin(), ends.end()) - *std::min_element(starts.begin(), starts.end()),
      operations_each * count);
}

void producers_and_consumers(size_t pairs) {
  const std::span<Channel> channels = mapped_array<Channel>(pairs * pairs);
  const size_t quota = scaled(240'000 / channels.size());
  const double start = now();
  run_threads(2 * pairs, [&](size_t index) {
    const size_t self = index / 2;
    Random random(index);
    if (index % 2 == 0) {
      exchange_with_all(pairs, quota,
                        [&](size_t to) { return channels[self * pairs + to].try_send(random); });
    } else {
      exchange_with_all(pairs, quota,
                        [&](size_t from) { return channels[from * pairs + self].try_receive(); });
    }
  });
  report_time(now() - start, quota * channels.size() * Channel::kParcelLength);
}

void server() {
  constexpr size_t kThreads = 8;
  constexpr size_t kOperationsEach = 10'000;
  const std::span<LiveSet> sets = live_sets(kThreads, 1000);
  const size_t generations = scaled(400);
  const double start = now();
  for (size_t generation = 0; generation < generations; ++generation) {
    run_threads(kThreads, [&](size_t index) {
      sets[(index + generation) % kThreads].replace(
          kOperationsEach, Random(generation * kThreads + index), kUniform<16, 1024>);
    });
  }
  report_time(now() - start, generations * kThreads * kOperationsEach);
}

// Slow if the allocator lets two threads keep blocks in one cache line, whether it handed them out
// that way or a thread goes on reusing the block that it was given to free.
void false_sharing() {
  constexpr size_t kThreads = 2;
  constexpr size_t kWritesPerBlock = 100;
  const size_t rounds = scaled(240);
  constexpr size_t kBlocksPerRound = 25'000;
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    const std::array<void*, kThreads> neighbours = {allocate_touched(8), allocate_touched(8)};
    run_threads(kThreads, [&](size_t index) {
      std::free(neighbours[index]);
      for (size_t done = 0; done < kBlocksPerRound; ++done) {
        auto* counter = static_cast<uint64_t*>(allocate_touched(8));
        for (size_t write = 0; write < kWritesPerBlock; ++write) {
          ++*counter;
          escape(counter);
        }
        std::free(counter);
      }
    });
  }
  report_time(now() - start, rounds * kThreads * kBlocksPerRound);
}

}  // namespace poolalloc::bench
