#include "cache/blocks.hpp"

#include <cstring>

#include "cache/miss.hpp"
#include "cache/site.hpp"
#include "cache/thread_cache.hpp"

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
  if (!pop_any(size_class, block)) {
    if (zeroed && usable > heap::kMaxDenseBytes) return refill_zeroed(size_class);
    block = refill(size_class);
  }
  return zeroed && block != nullptr ? std::memset(block, 0, usable) : block;
}

void* allocate_large(const heap::LargeRequest& request) {
  if (std::max(request.bytes, request.alignment) > heap::kMaxRequestBytes) return nullptr;
  if (const SizeClass size_class = heap::large_class_for(request)) {
    void* span = nullptr;
    if (pop_any(size_class, span) || (span = refill(size_class)) != nullptr) {
      if (void* block = heap::reuse_large(*static_cast<heap::Span*>(span), request)) return block;
    }
  }
  return heap::allocate_large(domain_of(current_site()), request);
}

heap::Block deallocate_large(void* block) {
  heap::Block freed{};
  if (heap::Span* span = heap::free_large(block, freed)) {
    if (const Tag tag = tag_of(*span); !push_any(tag, span)) spill(tag, span);
  }
  return freed;
}

void deallocate(void* block) {
  const Tag tag = heap::tag_at(address_of(block));
  if (tag == 0) {
    deallocate_large(block);
  } else if (!push_any(tag, block)) {
    spill(tag, block);
  }
}

}  // namespace poolalloc::cache
