#include "heap/block.hpp"

#include "base/text.hpp"
#include "heap/page_map.hpp"

namespace poolalloc::heap {

Block find_block(const void* pointer) {
  const uintptr_t address = address_of(pointer);
  if (const Tag tag = tag_at(address)) {
    const ClassInfo& info = kClasses[class_of(tag)];
    const uintptr_t first = span_at(address).first->start;
    const size_t index = info.index_of(address - first);
    if (index >= info.span_blocks) return {};
    return {first + index * info.bytes, info.bytes, nullptr};
  }
  const Chunk* chunk = find_chunk(address);
  if (chunk == nullptr) return {};
  if (chunk->owner.get() != nullptr) {
    const Span& span = span_at(address);
    if (span.state != Span::State::kLarge) return {};
    return {span.start, span.bytes(), span.note};
  }
  const uintptr_t start = chunk->direct_start.get();
  const size_t bytes = chunk->direct_bytes.load(std::memory_order_relaxed);
  if (address - start >= bytes) return {};
  return {start, bytes, chunk->direct_note.get()};
}

void report_bad_pointer(const void* pointer) {
  const uintptr_t address = address_of(pointer);
  if (const Chunk* chunk = find_chunk(address)) {
    const bool in_heap = chunk->owner.get() != nullptr;
    const bool in_use = in_heap && (chunk->free & page_bit(address)) == 0 &&
                        span_at(address).state != Span::State::kCached;
    if (in_use || find_block(pointer).size != 0) {
      report_misuse("free of an interior pointer", pointer);
    }
    if (in_heap || chunk->direct_start.get() == address) report_misuse("double free", pointer);
  }
  report_misuse("free of a pointer that is not ours", pointer);
}

}  // namespace poolalloc::heap
