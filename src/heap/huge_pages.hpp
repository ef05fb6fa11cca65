// Decides which memory gets transparent huge pages.
//
// A huge page saves 511 faults, but one touch makes all of it resident. Small blocks fill their
// pages, so they always qualify. Big blocks may be stacks, buffers or tables that stay nearly
// untouched. They get huge pages on a credit, which is renewed whenever a stretch of them on small
// pages causes about as many faults as it has pages, or one that is freed looks filled.
#pragma once

#include <cstddef>
#include <cstdint>

#include "base/bits.hpp"

namespace poolalloc::heap {

// Blocks up to this size touch nearly all their pages.
inline constexpr size_t kDenseBlockBytes = 16 * kKiB;

enum class Filling : uint8_t {
  kDense,      // small blocks, or a block that has been growing
  kFromAnEnd,  // from malloc: wastes at most the huge page where the program stops
  kScattered,  // from calloc: may waste nearly all
};

// Once false, it stays so.
bool heap_is_small();

// While it is small: by how much it is about to grow, and how much is in use for dense blocks.
void note_growth(size_t bytes);
void note_dense_bytes(size_t bytes);

// False while the heap is small, or if the option is off.
bool huge_pages_active();

// Called once for each stretch of untouched memory that is about to be handed out.
bool deserves_huge_pages(size_t bytes, Filling filling);

// A big block is being freed. If it was filled, that earns credit too, and with no system call.
void learn_from_freed_block(uintptr_t start, size_t bytes);

// Whether a sample of the kernel pages in a free range holds anything but zeros.
bool looks_filled(uintptr_t start, size_t bytes);

}  // namespace poolalloc::heap
