// mallocx and its relatives where the process's malloc may not be ours. Callers mix them freely
// with malloc and free, so these do everything through those two and their kin, whoever's they are.
#pragma once

#include "api/jemalloc/blocks.hpp"

namespace poolalloc::api::jemalloc::forward {

size_t predict_size(size_t size, Flags flags) noexcept;
void* allocate(size_t size, Flags flags) noexcept;
void* reallocate(void* block, size_t size, Flags flags) noexcept;
size_t usable_size(const void* block) noexcept;
void deallocate(void* block) noexcept;

}  // namespace poolalloc::api::jemalloc::forward
