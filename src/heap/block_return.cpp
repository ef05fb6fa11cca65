#include "heap/block_return.hpp"

#include "base/text.hpp"
#include "heap/arenas.hpp"
#include "heap/block.hpp"

namespace poolalloc::heap::detail {

void give_groups(Tag tag, std::span<ReturnedGroup> groups) {
  arena(arena_of(tag)).give_blocks(tag, groups);
}

void reject_block(Tag tag, uintptr_t block) {
  const void* pointer = pointer_to(block);
  if (tag_at(block) != tag) report_misuse("double free or corrupted free list", pointer);
  report_misuse(find_block(pointer).start != block ? "free of an interior pointer" : "double free",
                pointer);
}

}  // namespace poolalloc::heap::detail
