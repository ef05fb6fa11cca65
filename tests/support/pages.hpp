// What the kernel says about a range of pages.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstring>
#include <vector>

#include "base/bits.hpp"
#include "os/memory.hpp"

namespace poolalloc::test {

// Of the kernel pages that overlap the range.
inline size_t resident_bytes(uintptr_t start, size_t bytes) {
  const size_t page = os::page_size();
  const uintptr_t first = align_down(start, page);
  std::vector<unsigned char> flags((align_up(start + bytes, page) - first) / page);
  if (mincore(pointer_to(first), flags.size() * page, flags.data()) != 0) return 0;
  return std::count_if(flags.begin(), flags.end(), [](int flag) { return flag & 1; }) * page;
}

// False under emulators that ignore MADV_DONTNEED.
inline bool purging_works() {
  const uintptr_t page = os::map(os::page_size());
  const bool works = os::purge(page, os::page_size());
  os::unmap(page, os::page_size());
  return works;
}

inline bool all_bytes_are(const void* block, size_t size, int value) {
  const auto* bytes = static_cast<const unsigned char*>(block);
  return size == 0 || (bytes[0] == value && std::memcmp(bytes, bytes + 1, size - 1) == 0);
}

}  // namespace poolalloc::test

#define SKIP_UNLESS_PURGING_WORKS() \
  if (!poolalloc::test::purging_works()) GTEST_SKIP() << "MADV_DONTNEED does nothing here"
