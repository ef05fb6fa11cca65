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
  const Region* region = nullptr;
  for (ReturnedGroup& group : groups) {
    const uintptr_t start = group.start();
    if (&region_at(start) != region) region = find_region(start);
    if (region == nullptr || class_of(region->tags[tile_index(start)].get()) != size_class)
        [[unlikely]] {
      reject_block(size_class, group.lowest_of(group.mask, kClasses[size_class].bytes));
    }
    group.span = &span_at(start);
    prefetch_for_writing(address_of(group.span));
  }
  if (domain_count() == 1) return domain(0).give_blocks(size_class, groups);
  while (!groups.empty()) {
    Domain& owner = domain_at(groups[0].start());
    const auto others = std::partition(
        groups.begin(), groups.end(),
        [&](const ReturnedGroup& group) { return &domain_at(group.start()) == &owner; });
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
