// Rare code: see preload/rare_code.ld.
#include "heap/block.hpp"

#include "base/text.hpp"
#include "heap/direct.hpp"

namespace poolalloc::heap {

Block find_block(const void* pointer) {
  const uintptr_t address = address_of(pointer);
  const Span* span = find_span(address);
  if (span == nullptr) return find_direct(address);
  if (const Tag tag = tag_at(address)) {
    const ClassInfo& info = kClasses[class_of(tag)];
    const size_t index = info.index_of(address - span->first->start);
    if (index >= info.span_blocks) return {};
    return {span->first->start + index * info.bytes, info.bytes, nullptr};
  }
  if (span->state.get() != Span::State::kLarge || address < span->start) return {};
  return {span->block(), span->usable, span->note};
}

void report_bad_pointer(const void* pointer) {
  const uintptr_t address = address_of(pointer);
  const Span* span = find_span(address);
  bool freed = was_direct(address);
  if (const Region* region = find_region(address); region != nullptr && !freed) {
    const size_t page = page_index(address);
    freed = span == nullptr ? chunk_index(address) < region->chunk_end.get()
                            : span->state.get() == Span::State::kCached ||
                                  region->owner->domain().spare.overlaps(address, 1) ||
                                  (region->bits[page / 64].free.get() >> page % 64) % 2 != 0;
  }
  if (find_block(pointer).size != 0 || (span != nullptr && !freed)) {
    report_misuse("free of an interior pointer", pointer);
  }
  report_misuse(freed ? "double free" : "free of a pointer that is not ours", pointer);
}

}  // namespace poolalloc::heap
