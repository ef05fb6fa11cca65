// Patterns of malloc, realloc and free on a single thread.
#include <cstring>

#include "workloads/workloads.hpp"

namespace poolalloc::bench {
namespace {

constexpr size_t kRepeatedSize = 48;

template <typename DrawSize>
void random_sizes(size_t live_blocks, size_t operations, DrawSize draw_size) {
  const LiveSet blocks(live_blocks);
  const double start = now();
  blocks.replace(operations, Random(1), draw_size);
  blocks.clear();
  report_time(now() - start, operations);
}

}  // namespace

void one_size() {
  const size_t operations = scaled(74'000'000);
  const double start = now();
  for (size_t done = 0; done < operations; ++done) {
    std::free(allocate_touched(kRepeatedSize));
  }
  report_time(now() - start, operations);
}

void bursts(size_t length, size_t operations) {
  const std::span<void*> blocks = mapped_array<void*>(length);
  const size_t rounds = scaled(operations / length);
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    for (void*& block : blocks) {
      block = allocate_touched(kRepeatedSize);
    }
    for (void* block : blocks) {
      std::free(block);
    }
  }
  report_time(now() - start, rounds * length);
}

// Each burst has one size, and the sizes take turns.
void small_bursts(size_t length, Order order) {
  const std::span<void*> blocks = mapped_array<void*>(length);
  const size_t rounds = scaled(64'000'000 / length);
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    const size_t size = 16 * (1 + round % 4);
    for (void*& block : blocks) {
      block = allocate_touched(size);
    }
    if (order == Order::kSame) {
      for (void* block : blocks) std::free(block);
    } else {
      for (size_t left = length; left > 0; --left) std::free(blocks[left - 1]);
    }
  }
  report_time(now() - start, rounds * length);
}

void random_520() { random_sizes(4096, scaled(44'000'000), kUniform<8, 520>); }
void random_1k() { random_sizes(16'384, scaled(34'000'000), kUniform<8, 1024>); }
void random_32k() { random_sizes(4096, scaled(13'000'000), kLogUniform<4, 15>); }
void random_4m() { random_sizes(128, scaled(150'000), kLogUniform<10, 22>); }

// An operation is one realloc, and filling what it added.
void growing_realloc() {
  struct Buffer {
    char* bytes;
    size_t size;
    size_t final_size;
  };
  const std::span<Buffer> buffers = mapped_array<Buffer>(256);
  const size_t rounds = scaled(40'000);
  Random random(1);
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    for (Buffer& buffer : buffers) {
      if (buffer.size >= buffer.final_size) {
        std::free(buffer.bytes);
        buffer = {nullptr, 0, random.log_uniform(8, 16)};
      }
      const size_t step = random.between(16, 256);
      char* grown = checked(std::realloc(buffer.bytes, buffer.size + step));
      std::memset(grown + buffer.size, 1, step);
      buffer.bytes = grown;
      buffer.size += step;
    }
  }
  report_time(now() - start, rounds * buffers.size());
}

// Filling the heap is not timed.
void steady_heap(size_t live_blocks, size_t replacements) {
  const LiveSet blocks(live_blocks);
  Random random(1);
  blocks.fill(random, kUniform<16, 256>);
  const size_t operations = scaled(replacements);
  const double start = now();
  blocks.replace(operations, random, kUniform<16, 256>);
  report_time(now() - start, operations);
}

// The same work before and after 16 GiB of untouched blocks spread the heap out.
void address_space() {
  constexpr size_t kParts = 64;
  const size_t operations = scaled(40'000'000);
  const auto time_work = [&](size_t ballast_mib) {
    const std::span<LiveSet> parts = mapped_array<LiveSet>(kParts);
    Random random(1);
    for (LiveSet& part : parts) {
      part = LiveSet(64);
      part.fill(random, kUniform<8, 520>);
      for (size_t left = ballast_mib / kParts; left > 0; --left) escape(checked(std::malloc(kMiB)));
    }
    const double start = now();
    for (size_t done = 0; done < operations; done += 64) {
      parts[random.below(kParts)].replace(64, Random(done), kUniform<8, 520>);
    }
    return now() - start;
  };
  const double small = time_work(0);
  report("wide_to_small", time_work(scaled(16 * kKiB)) / small);
}

}  // namespace poolalloc::bench
