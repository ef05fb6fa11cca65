#include "heap/block_return.hpp"

#include <utility>

#include "base/text.hpp"
#include "heap/block.hpp"
#include "heap/domain.hpp"

namespace poolalloc::heap {

void return_block(SizeClass size_class, uintptr_t block) {
  return_blocks(size_class, [&] { return std::exchange(block, 0); });
}

void detail::give_groups(SizeClass size_class, std::span<ReturnedGroup> groups) {
  if (domain_count() == 1) return domain(0).give_blocks(size_class, groups);
  while (!groups.empty()) {
    // A Span lies in the region of its run.
    Domain& owner = domain_at(address_of(groups[0].span));
    const auto others = std::partition(
        groups.begin(), groups.end(),
        [&](const ReturnedGroup& group) { return &domain_at(address_of(group.span)) == &owner; });
    owner.give_blocks(size_class, {groups.begin(), others});
    groups = {others, groups.end()};
  }
}

void detail::reject_block(SizeClass size_class, uintptr_t block) {
  const void* pointer = pointer_to(block);
  if (class_of(tag_at(block)) != size_class) {
    report_misuse("double free or corrupted free list", pointer);
  }
  report_misuse(find_block(pointer).start != block ? "free of an interior pointer" : "double free",
                pointer);
}

}  // namespace poolalloc::heap
