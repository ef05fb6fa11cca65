// Frees all but a few blocks of many sizes and has their pages returned. The survivors must keep
// their contents, and calloc must still give zeros. Runs with poolalloc preloaded.
#include <malloc.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "poolalloc/poolalloc.h"

#pragma weak poolalloc_get_stats

namespace {

constexpr size_t kBytesPerSize = 2 << 20;

void require(bool condition, const char* fault, size_t size) {
  if (condition) return;
  fprintf(stderr, "neighbours: %s, with blocks of %zu bytes\n", fault, size);
  abort();
}

bool filled_with(const void* block, size_t size, char value) {
  const auto* bytes = static_cast<const char*>(block);
  return bytes[0] == value && memcmp(bytes, bytes + 1, size - 1) == 0;
}

// Survivors lie about `gap` bytes apart.
void purge_around_survivors(size_t size, size_t gap) {
  const size_t stride = 2 + gap / size;
  std::vector<void*> blocks(std::max<size_t>(kBytesPerSize / size, 4));
  for (void*& block : blocks) block = memset(malloc(size), 'x', size);
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (i % stride != 0) free(blocks[i]);
  }
  malloc_trim(0);
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (i % stride == 0) continue;
    blocks[i] = calloc(1, size);
    require(filled_with(blocks[i], size, 0), "calloc gave old contents", size);
    memset(blocks[i], 'y', size);
  }
  for (size_t i = 0; i < blocks.size(); ++i) {
    require(filled_with(blocks[i], size, i % stride == 0 ? 'x' : 'y'), "contents lost", size);
    free(blocks[i]);
  }
}

void grow_and_shrink() {
  constexpr size_t kKept = 100000;
  void* block = memset(malloc(kKept), 'z', kKept);
  for (const size_t size : {300001, 5000001, 70000001, 140004097, 69000001, 100001}) {
    void* resized = realloc(block, size);
    require(resized != nullptr && filled_with(resized, kKept, 'z'), "realloc lost contents", size);
    block = resized;
    static_cast<char*>(block)[size - 1] = 1;
  }
  free(block);
}

}  // namespace

int main() {
  require(&poolalloc_get_stats != nullptr, "poolalloc is not loaded", 0);
  for (const size_t size : {48, 1000, 4096, 5000, 12288, 20000, 40000, 70000, 270000, 1100000}) {
    for (const size_t gap : {10000, 150000}) purge_around_survivors(size, gap);
  }
  grow_and_shrink();
  poolalloc_stats stats = {};
  poolalloc_get_stats(&stats, sizeof stats);
  require(stats.returned > kBytesPerSize, "nothing was returned", 0);

  // The page size that the library believes in is the least alignment of valloc's blocks.
  size_t address_bits = 0;
  void* pages[32];
  for (void*& page : pages) address_bits |= reinterpret_cast<size_t>(page = valloc(1));
  for (void* page : pages) free(page);
  printf("neighbours: passed with page %zu\n", (address_bits & -address_bits) >> 10);
}
