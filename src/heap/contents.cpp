// Rare code: see preload/rare_code.ld.
#include "heap/contents.hpp"

#include <cstring>

#include "heap/region.hpp"
#include "os/memory.hpp"

namespace poolalloc::heap {
namespace {

// Not const, so that it takes no room in the file.
alignas(kLineBytes) constinit char zeros[kPageBytes] = {};

bool is_zero(uintptr_t start, size_t bytes) {
  return *pointer_to<char>(start) == 0 && std::memcmp(pointer_to(start), zeros, bytes) == 0;
}

bool is_dirty(uintptr_t address) {
  const size_t page = page_index(address);
  return (region_at(address).bits[page / 64].dirty.load(std::memory_order_relaxed) >> page % 64) %
         2;
}

// Cuts the range at the borders of pages, and calls write(start, bytes) for each stretch of pieces
// that skip(start, bytes) refuses.
template <typename Skip, typename Write>
void write_unless(uintptr_t start, size_t bytes, Skip skip, Write write) {
  const uintptr_t end = start + bytes;
  uintptr_t unwritten = start;
  for (uintptr_t piece = start, next = 0; piece < end; piece = next) {
    next = std::min(align_down(piece, kPageBytes) + kPageBytes, end);
    if (!skip(piece, next - piece)) continue;
    if (unwritten != piece) write(unwritten, piece - unwritten);
    unwritten = next;
  }
  if (unwritten != end) write(unwritten, end - unwritten);
}

}  // namespace

size_t clear(uintptr_t start, size_t bytes) {
  size_t written = 0;
  write_unless(
      start, bytes, [](uintptr_t at, size_t count) { return !is_dirty(at) || is_zero(at, count); },
      [&](uintptr_t at, size_t count) {
        std::memset(pointer_to(at), 0, count);
        written += count;
      });
  return written;
}

bool looks_unused(uintptr_t start, size_t bytes, size_t samples) {
  for (size_t i = 0; i < samples; ++i) {
    const uintptr_t page = align_down(start + bytes / (2 * samples) * (2 * i + 1), kPageBytes);
    if (is_dirty(page) && !is_zero(page, kPageBytes)) return false;
  }
  return true;
}

bool is_clean(uintptr_t start, size_t bytes) {
  uint64_t dirty = 0;
  for_each_word(page_index(start), page_index(start + bytes - 1) + 1, [&](size_t i, uint64_t mask) {
    dirty |= mask & region_at(start).bits[i].dirty.load(std::memory_order_relaxed);
  });
  return dirty == 0;
}

void copy_sparsely(void* to, const void* from, size_t bytes, bool is_new) {
  const uintptr_t shift = address_of(to) - address_of(from);
  // The source may have absent pages too. Beside the faults to come, one call for all is cheap.
  if (is_new) os::prefault_for_reading(address_of(from), bytes);
  write_unless(
      address_of(from), bytes,
      [&](uintptr_t at, size_t count) {
        return is_zero(at, count) && (is_new || is_zero(at + shift, count));
      },
      [&](uintptr_t at, size_t count) {
        std::memcpy(pointer_to(at + shift), pointer_to(at), count);
      });
}

}  // namespace poolalloc::heap
