// Decides which memory gets transparent huge pages.
//
// A huge page saves 511 faults, but one touch makes all of it resident. Small blocks fill their
// pages, so they always qualify. Big blocks may be stacks, buffers or tables that stay nearly
// untouched. They get huge pages on a credit, which is renewed whenever a stretch of them on small
// pages causes about as many faults as it has pages.
#pragma once

#include <cstddef>
#include <cstdint>

namespace poolalloc::heap {

enum class Filling : uint8_t {
  kDense,      // small blocks, or a block that has been growing
  kFromAnEnd,  // from malloc: wastes at most the huge page where the program stops
  kScattered,  // from calloc: may waste nearly all
};

// False while the heap is small, or if the option is off.
bool huge_pages_active();

// Called once for each stretch of untouched memory that is about to be handed out.
bool deserves_huge_pages(size_t bytes, Filling filling);

}  // namespace poolalloc::heap
