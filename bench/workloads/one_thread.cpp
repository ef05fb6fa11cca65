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
  const size_t operations = scaled(8'000'000);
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

void random_520() { random_sizes(4096, scaled(4'000'000), kUniform<8, 520>); }
void random_1k() { random_sizes(16'384, scaled(2'000'000), kUniform<8, 1024>); }
void random_32k() { random_sizes(4096, scaled(800'000), kLogUniform<4, 15>); }
void random_4m() { random_sizes(128, scaled(3000), kLogUniform<10, 22>); }

// An operation is one realloc, and filling what it added.
void growing_realloc() {
  struct Buffer {
    char* bytes;
    size_t size;
    size_t final_size;
  };
  const std::span<Buffer> buffers = mapped_array<Buffer>(256);
  const size_t rounds = scaled(1600);
  Random random(1);
  const double start = now();
  for (size_t round = 0; round < rounds; ++round) {
    for (Buffer& buffer : buffers) {
      if (buffer.size >= buffer.final_size) {
        std::free(buffer.bytes);
        buffer = {nullptr, 0, random.log_uniform(8, 16)};
      }
      const size_t step = random.between(16, 256);
      auto* grown = static_cast<char*>(std::realloc(buffer.bytes, buffer.size + step));
      if (grown == nullptr) {
        fail("out of memory");
      }
      std::memset(grown + buffer.size, 1, step);
      buffer.bytes = grown;
      buffer.size += step;
    }
  }
  report_time(now() - start, rounds * buffers.size());
}

// Filling the heap is not timed, so heaps of different sizes do the same work.
void steady_heap(size_t live_blocks) {
  const LiveSet blocks(live_blocks);
  Random random(1);
  blocks.fill(random, kUniform<16, 256>);
  const size_t operations = scaled(700'000);
  const double start = now();
  blocks.replace(operations, random, kUniform<16, 256>);
  report_time(now() - start, operations);
}

}  // namespace poolalloc::bench
