#include "api/jemalloc/forward.hpp"

#include <malloc.h>

#include <atomic>
#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "base/bits.hpp"
#include "heap/block.hpp"

namespace poolalloc::api::jemalloc::forward {
namespace {

// The process's malloc may be a mere wrapper of ours, or the stub that a program which is not
// position independent gets by taking its address. Relaxed: every thread would find the same.
bool malloc_leads_here() {
  enum class Answer : uint8_t { kUnknown, kYes, kNo };
  static constinit std::atomic<Answer> answer{Answer::kUnknown};
  if (answer.load(std::memory_order_relaxed) == Answer::kUnknown) {
    void* block = std::calloc(1, 1);
    if (block == nullptr) return false;
    const bool ours = heap::find_block(block).start == address_of(block);
    std::free(block);
    answer.store(ours ? Answer::kYes : Answer::kNo, std::memory_order_relaxed);
  }
  return answer.load(std::memory_order_relaxed) == Answer::kYes;
}

}  // namespace

// Of another allocator we know only that it gives what was asked for.
size_t predict_size(size_t size, Flags flags) noexcept {
  const size_t ours = jemalloc::predict_size(size, flags);
  return ours == 0 || malloc_leads_here() ? ours : size;
}

void* allocate(size_t size, Flags flags) noexcept {
  void* block = nullptr;
  size_t cleared = 0;
  if (flags.overaligned()) {
    if (posix_memalign(&block, flags.alignment(), size) != 0) return nullptr;
  } else if (flags.zeroed()) {
    block = std::calloc(1, size);
    cleared = size;
  } else {
    block = std::malloc(size);
  }
  if (block != nullptr && flags.zeroed()) {
    const size_t usable = std::max(usable_size(block), size);
    std::memset(static_cast<char*>(block) + cleared, 0, usable - cleared);
  }
  return block;
}

void* reallocate(void* block, size_t size, Flags flags) noexcept {
  if (block == nullptr) return forward::allocate(size, flags);
  size = std::max<size_t>(size, 1);
  if (!flags.overaligned() && !flags.zeroed()) return std::realloc(block, size);
  const size_t old_size = usable_size(block);
  if (old_size == 0) {  // the allocator has no malloc_usable_size, so ours has answered
    errno = ENOMEM;
    return nullptr;
  }
  if (size <= old_size && size > old_size / 2 && address_of(block) % flags.alignment() == 0) {
    return block;
  }
  void* moved = forward::allocate(size, flags);
  if (moved == nullptr) return nullptr;
  std::memcpy(moved, block, std::min(old_size, usable_size(moved)));
  std::free(block);
  return moved;
}

size_t usable_size(const void* block) noexcept {
  return malloc_usable_size(const_cast<void*>(block));
}

void deallocate(void* block) noexcept { std::free(block); }

}  // namespace poolalloc::api::jemalloc::forward
