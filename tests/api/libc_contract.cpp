// Edge cases of the C interface. The same checks pass on glibc, which is what makes them right.
#include <gnu/libc-version.h>
#include <malloc.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <cstring>
#include <initializer_list>

#include "libc_extras.hpp"
#include "require.h"

#define REQUIRE_FAILURE(call, error) REQUIRE((errno = 0, (call) == nullptr) && errno == (error))

namespace {

#ifdef __GLIBC__
constexpr bool kOnMusl = false;
#else
constexpr bool kOnMusl = true;
#endif

constexpr size_t kTopBit = SIZE_MAX / 2 + 1;
constexpr size_t kSizes[] = {1, 100, 5000, 100'000, 3'000'000, 80'000'000};
// Each lies beyond any address space; several wrap around when rounded up.
constexpr size_t kImpossibleSizes[] = {
    SIZE_MAX,        SIZE_MAX - 1,     SIZE_MAX - 15,        SIZE_MAX - 4095,
    SIZE_MAX - 4096, SIZE_MAX - 65536, SIZE_MAX - (2 << 20), kTopBit,
    kTopBit - 1,     kTopBit - 4096,   size_t{1} << 60,      (size_t{1} << 60) + 64};

size_t page_size() { return sysconf(_SC_PAGESIZE); }

void use_and_free(void* block, size_t size, size_t alignment) {
  REQUIRE(block != nullptr);
  REQUIRE(reinterpret_cast<uintptr_t>(block) % alignment == 0);
  const size_t usable = malloc_usable_size(block);
  REQUIRE(usable >= size);
  if (usable != 0) {
    static_cast<char*>(block)[0] = 1;
    static_cast<char*>(block)[usable - 1] = 1;
  }
  free(block);
}

void size_zero_gives_a_block_of_its_own() {
  void* aligned = nullptr;
  REQUIRE(posix_memalign(&aligned, 64, 0) == 0);
  void* const blocks[] = {
      malloc(0),           malloc(0),           calloc(0, 8),     calloc(8, 0),
      calloc(0, SIZE_MAX), realloc(nullptr, 0), memalign(256, 0), aligned_alloc(1 << 20, 0),
      valloc(0),           pvalloc(0),          aligned,          reallocarray(nullptr, 0, 0)};
  for (void* const& block : blocks) {
    for (void* const& other : blocks) REQUIRE(&block == &other || block != other);
  }
  for (void* block : blocks) use_and_free(block, 0, 16);
}

void null_is_accepted() {
  free(nullptr);
  if (free_sized != nullptr) free_sized(nullptr, 100);
  if (free_aligned_sized != nullptr) free_aligned_sized(nullptr, 64, 128);
  REQUIRE(malloc_usable_size(nullptr) == 0);
  use_and_free(realloc(nullptr, 100), 100, 16);
}

void resizing_to_zero_does_as_libc_does() {
  for (const size_t size : kSizes) {
    void* first = malloc(size);
    void* second = malloc(size);
    if (kOnMusl) {
      use_and_free(realloc(first, 0), 0, 16);
      use_and_free(reallocarray(second, 0, 8), 0, 16);
    } else {
      REQUIRE_FAILURE(realloc(first, 0), 0);
      REQUIRE_FAILURE(reallocarray(second, 0, 8), 0);
    }
  }
}

bool is_control() {
  const char* allocator = getenv("TEST_ALLOCATOR");
  return allocator != nullptr && strcmp(allocator, "glibc") == 0;
}

void impossible_sizes_give_enomem() {
  for (const size_t size : kImpossibleSizes) {
    REQUIRE_FAILURE(malloc(size), ENOMEM);
    REQUIRE_FAILURE(calloc(1, size), ENOMEM);
    REQUIRE_FAILURE(calloc(size, 1), ENOMEM);
    REQUIRE_FAILURE(realloc(nullptr, size), ENOMEM);
    REQUIRE_FAILURE(valloc(size), ENOMEM);
    REQUIRE_FAILURE(pvalloc(size), ENOMEM);
    for (const size_t alignment :
         {size_t{8}, size_t{64}, size_t{1} << 16, size_t{1} << 30, kTopBit}) {
      // The sum overflows in glibc's own memalign, which on 2.34 then crashes.
      if (is_control() && alignment == kTopBit && size < kTopBit) continue;
      REQUIRE_FAILURE(memalign(alignment, size), ENOMEM);
      REQUIRE_FAILURE(aligned_alloc(alignment, size), ENOMEM);
      void* result = &result;
      REQUIRE(posix_memalign(&result, alignment, size) == ENOMEM && result == &result);
    }
  }
}

void overflowing_products_give_enomem() {
  // Modulo 2^64 these are 0, 2, 1 and 16.
  const size_t factors[][2] = {{size_t{1} << 32, size_t{1} << 32},
                               {kTopBit + 1, 2},
                               {SIZE_MAX, SIZE_MAX},
                               {16, kTopBit + 1}};
  for (const auto& [count, size] : factors) {
    REQUIRE_FAILURE(calloc(count, size), ENOMEM);
    REQUIRE_FAILURE(reallocarray(nullptr, count, size), ENOMEM);
  }
}

void failed_realloc_keeps_the_block() {
  for (const size_t size : kSizes) {
    auto* block = static_cast<char*>(malloc(size));
    block[0] = block[size / 2] = block[size - 1] = 'k';
    const size_t usable = malloc_usable_size(block);
    for (const size_t impossible : kImpossibleSizes) {
      REQUIRE_FAILURE(realloc(block, impossible), ENOMEM);
    }
    REQUIRE_FAILURE(reallocarray(block, kTopBit, 2), ENOMEM);
    REQUIRE(block[0] == 'k' && block[size / 2] == 'k' && block[size - 1] == 'k');
    REQUIRE(malloc_usable_size(block) == usable);
    free(block);
  }
}

void every_power_of_two_is_an_alignment() {
  for (size_t alignment = 1; alignment <= size_t{1} << 28; alignment *= 2) {
    for (const size_t size : {size_t{1}, size_t{3000}, alignment, alignment + 1}) {
      use_and_free(memalign(alignment, size), size, alignment < 16 ? 16 : alignment);
      use_and_free(aligned_alloc(alignment, size), size, alignment);
      if (alignment < sizeof(void*)) continue;
      void* block = nullptr;
      REQUIRE(posix_memalign(&block, alignment, size) == 0);
      use_and_free(block, size, alignment);
    }
  }
}

void odd_alignments_are_rounded_up_or_refused() {
  const bool strict_aligned_alloc = kOnMusl || strverscmp(gnu_get_libc_version(), "2.38") >= 0;
  const size_t roundings[][2] = {{0, 16},    {3, 16},      {24, 32},
                                 {100, 128}, {4097, 8192}, {3 << 20, 4 << 20}};
  for (const auto& [odd, rounded] : roundings) {
    use_and_free(memalign(odd, 10), 10, rounded);
    if (strict_aligned_alloc && !(kOnMusl && odd == 0)) {
      REQUIRE_FAILURE(aligned_alloc(odd, 10), EINVAL);
    } else {
      use_and_free(aligned_alloc(odd, 10), 10, rounded);
    }
  }
  for (const size_t odd : {0, 1, 2, 4, 12, 24, 100, 4097}) {
    void* result = &result;
    errno = 0;
    REQUIRE(posix_memalign(&result, odd, 10) == EINVAL && result == &result && errno == 0);
  }
}

void giant_alignments_fail() {
  for (const size_t alignment : {size_t{1} << 60, kTopBit}) {
    REQUIRE_FAILURE(memalign(alignment, 1), ENOMEM);
    REQUIRE_FAILURE(aligned_alloc(alignment, 1), ENOMEM);
    void* result = nullptr;
    REQUIRE(posix_memalign(&result, alignment, 1) == ENOMEM);
  }
  REQUIRE_FAILURE(memalign(kTopBit - 1, 1), ENOMEM);
  for (const size_t alignment : {kTopBit + 1, SIZE_MAX}) {
    REQUIRE_FAILURE(memalign(alignment, 1), EINVAL);
    REQUIRE_FAILURE(aligned_alloc(alignment, 1), EINVAL);
  }
}

void page_functions_use_the_kernels_page_size() {
  for (const size_t size : kSizes) {
    use_and_free(valloc(size), size, page_size());
    use_and_free(pvalloc(size), (size + page_size() - 1) / page_size() * page_size(), page_size());
  }
}

void free_leaves_errno_alone() {
  // Enough blocks of each size to overflow the caches and to unmap memory.
  static void* blocks[20'000];
  for (const size_t size : kSizes) {
    const size_t count = size <= 5000 ? 20'000 : 200'000'000 / size;
    for (size_t index = 0; index < count; ++index) blocks[index] = malloc(size);
    errno = EDOM;
    for (size_t index = 0; index < count; ++index) free(blocks[index]);
    REQUIRE(errno == EDOM);
  }
}

void calloc_clears_reused_memory() {
  for (const size_t size : {1, 100, 5000, 100'000, 3'000'000}) {
    for (int round = 0; round < 4; ++round) {
      auto* block = static_cast<char*>(calloc(size, 1));
      REQUIRE(block[0] == 0 && std::memcmp(block, block + 1, size - 1) == 0);
      std::memset(block, 0xff, malloc_usable_size(block));
      free(block);
    }
  }
}

void realloc_keeps_all_usable_bytes() {
  for (const size_t size : {1, 100, 5000, 100'000, 3'000'000}) {
    auto* block = static_cast<char*>(malloc(size));
    const size_t usable = malloc_usable_size(block);
    std::memset(block, 'u', usable);
    block = static_cast<char*>(realloc(block, 3 * usable));
    REQUIRE(block[0] == 'u' && std::memcmp(block, block + 1, usable - 1) == 0);
    free(block);
  }
}

void control_functions_answer_as_glibc_does() {
  REQUIRE(malloc_info(1, stdout) == EINVAL);
  for (const int parameter :
       std::initializer_list<int>{M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD, M_MMAP_MAX,
                                  M_CHECK_ACTION, M_ARENA_TEST, M_ARENA_MAX, M_GRAIN, 12345}) {
    REQUIRE(mallopt(parameter, 65536) == 1);
  }
  REQUIRE(mallopt(M_PERTURB, 0) == 1);
  REQUIRE(mallopt(M_TRIM_THRESHOLD, -1) == 1);
  REQUIRE(mallopt(M_MXFAST, 0) == 1 && mallopt(M_MXFAST, 160) == 1);
  REQUIRE(mallopt(M_MXFAST, -1) == 0 && mallopt(M_MXFAST, 161) == 0);
}

}  // namespace

int main() {
  size_zero_gives_a_block_of_its_own();
  null_is_accepted();
  resizing_to_zero_does_as_libc_does();
  impossible_sizes_give_enomem();
  overflowing_products_give_enomem();
  failed_realloc_keeps_the_block();
  every_power_of_two_is_an_alignment();
  odd_alignments_are_rounded_up_or_refused();
  giant_alignments_fail();
  page_functions_use_the_kernels_page_size();
  free_leaves_errno_alone();
  calloc_clears_reused_memory();
  realloc_keeps_all_usable_bytes();
  control_functions_answer_as_glibc_does();
}
