#include "cache/blocks.hpp"

#include <cstring>

#include "cache/miss.hpp"
#include "heap/contents.hpp"

namespace poolalloc::cache {

void* allocate(size_t size, size_t alignment, bool zeroed) {
  const size_t usable = usable_size_for(size, alignment);
  if (usable - 1 >= heap::kMaxSmallBytes || usable % alignment != 0) {
    return allocate_own_pages(size, alignment, zeroed);
  }
  // Spans start on a tile, so a class whose size is a multiple of the alignment keeps it.
  const SizeClass size_class =
      usable % heap::kPageBytes == 0 ? heap::aligned_class_for(usable) : heap::class_for(usable);
  void* block = nullptr;
  const bool dense = usable <= heap::kMaxDenseBytes;
  if (!pop_any(size_class, block)) {
    if (zeroed && !dense) return refill_zeroed(size_class);
    block = refill(size_class);
  }
  if (!zeroed || block == nullptr) return block;
  if (dense) return std::memset(block, 0, usable);
  heap::clear(address_of(block), usable);
  return block;
}

void* allocate_large(const heap::LargeRequest& request) {
  if (std::max(request.bytes, request.alignment) > heap::kMaxRequestBytes) return nullptr;
  if (const SizeClass size_class = heap::large_class_for(request)) {
    void* span = nullptr;
    if (pop_any(size_class, span) || (span = refill(size_class)) != nullptr) {
      return reuse_run(*static_cast<heap::Span*>(span), request);
    }
  }
  return place_large(domain_of(location_of(current_cpu())), request);
}

heap::Block deallocate_large(void* block) {
  heap::Block freed{};
  if (heap::Span* span = free_large(block, freed)) {
    if (const Tag tag = tag_of(*span); !push_any(tag, span)) spill(tag, span);
  }
  return freed;
}

void deallocate(void* block) {
  const Tag tag = heap::tag_at(address_of(block));
  if (tag == 0) {
    deallocate_large(block);
  } else if (!cache_block(tag, block)) {
    spill(tag, block);
  }
}

}  // namespace poolalloc::cache
