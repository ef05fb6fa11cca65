#include "stress/stamped_block.hpp"

#include <malloc.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>

namespace poolalloc::stress {
namespace {

constexpr size_t kWord = sizeof(uint64_t);
constexpr size_t kEdge = 1024;
constexpr size_t kSamples = 32;

[[noreturn]] void fail(const char* fault, const StampedBlock& block, size_t offset) {
  fprintf(stderr, "stress (pid %d): %s: block %p of %zu bytes, offset %zu\n", getpid(), fault,
          static_cast<void*>(block.data), block.size, offset);
  abort();
}

// A big block is stamped at both ends and at samples in between: filling it would spend the run on
// page faults.
template <typename Visit>
void for_each_stamped_word(size_t size, const Visit& visit) {
  const size_t stride = std::max<size_t>(4096, size / kSamples / kWord * kWord);
  const size_t last_edge = size > kEdge ? (size - kEdge) / kWord * kWord : 0;
  for (size_t offset = 0; offset < size;) {
    visit(offset);
    const bool in_middle = offset >= kEdge && offset < last_edge;
    offset = in_middle ? std::min(offset + stride, last_edge) : offset + kWord;
  }
}

uint64_t pattern(uint64_t stamp, size_t offset) { return stamp * (offset + 1); }

// A stamp of zero gives a pattern of zeros, which is what calloc must return.
void check_prefix(const StampedBlock& block, size_t length, const char* fault) {
  for_each_stamped_word(block.size, [&](size_t offset) {
    const uint64_t word = pattern(block.stamp, offset);
    const unsigned char* found = block.data + offset;
    if (offset + kWord <= length ? __builtin_memcmp(found, &word, kWord) != 0
                                 : offset < length && memcmp(found, &word, length - offset) != 0) {
      fail(fault, block, offset);
    }
  });
}

void check_placement(const StampedBlock& block, size_t alignment) {
  if (block.data == nullptr) fail("allocation failed", block, 0);
  if (reinterpret_cast<uintptr_t>(block.data) % alignment != 0) fail("misaligned", block, 0);
  if (malloc_usable_size(block.data) < block.size) fail("usable size too small", block, 0);
}

void restamp(StampedBlock& block, Random& random) {
  block.stamp = random.next() | 1;
  for_each_stamped_word(block.size, [&](size_t offset) {
    const uint64_t word = pattern(block.stamp, offset);
    if (offset + kWord <= block.size) {
      __builtin_memcpy(block.data + offset, &word, kWord);
    } else {
      memcpy(block.data + offset, &word, block.size - offset);
    }
  });
}

void* allocate_aligned(size_t size, size_t alignment, Random& random) {
  if (random.one_in(2)) return memalign(alignment, size);
  void* data = nullptr;
  return posix_memalign(&data, alignment, size) == 0 ? data : nullptr;
}

}  // namespace

size_t random_size(Random& random) {
  if (!random.one_in(8)) return random.below(random.one_in(2) ? 65 : 1025);
  if (!random.one_in(16)) return random.below(size_t{1024} << random.below(7));
  if (!random.one_in(64)) return random.below(size_t{64 << 10} << random.below(5));
  return random.below(size_t{1 << 20} << random.below(7));
}

StampedBlock create_block(size_t size, Random& random) {
  const size_t kind = random.below(16);
  size_t alignment = 16;
  void* data = nullptr;
  if (kind == 0) {
    alignment <<= random.below(random.one_in(256) ? 18 : 9);
    data = allocate_aligned(size, alignment, random);
  } else {
    data = kind <= 2 ? calloc(1, size) : malloc(size);
  }
  StampedBlock block{static_cast<unsigned char*>(data), size, 0};
  check_placement(block, alignment);
  if (kind == 1 || kind == 2) check_prefix(block, size, "calloc returned dirty memory");
  restamp(block, random);
  return block;
}

void check_block(const StampedBlock& block) { check_prefix(block, block.size, "corrupt block"); }

void resize_block(StampedBlock& block, size_t size, Random& random) {
  size = std::max<size_t>(size, 1);  // realloc to zero would free the block
  check_block(block);
  block.data = static_cast<unsigned char*>(realloc(block.data, size));
  check_placement({block.data, size, 0}, 16);
  check_prefix(block, std::min(block.size, size), "realloc lost contents");
  block.size = size;
  restamp(block, random);
}

void destroy_block(StampedBlock& block) {
  check_block(block);
  free(block.data);
  block = {};
}

}  // namespace poolalloc::stress
