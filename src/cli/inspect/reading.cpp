#include "cli/inspect/reading.hpp"

#include <algorithm>
#include <span>

#include "base/bits.hpp"
#include "cli/support/wording.hpp"
#include "stats/record.hpp"

namespace poolalloc::cli {

Reading Reading::reduced_to(const Footprint& share) const {
  const uint64_t blocks = heap.in_use + heap.cached_blocks + heap.gaps + heap.free_pages;
  const uint64_t own = share.anonymous + share.swapped;
  const uint64_t whole =
      std::max({footprint.anonymous + footprint.swapped, blocks + heap.metadata, own, uint64_t{1}});
  Reading reduced{pid, name, {}, age, share};
  reduced.heap.time = heap.time;
  for (const auto amount : kAmounts) {
    reduced.heap.*amount = static_cast<uint64_t>(__uint128_t{heap.*amount} * own / whole);
  }
  reduced.heap.resident = reduced.heap.in_use + reduced.heap.cached_blocks + reduced.heap.gaps +
                          reduced.heap.free_pages;
  return reduced;
}

Parts Reading::parts() const {
  return {{{"live", "live blocks", heap.in_use},
           {"cached", "cached blocks", heap.cached_blocks},
           {"gaps", "gaps", heap.gaps},
           {"free_pages", "free pages", heap.free_pages},
           {"metadata", "metadata", heap.metadata},
           {"not_heap", "not the heap", other_anonymous() + footprint.files}}};
}

uint64_t Reading::total() const {
  uint64_t sum = 0;
  for (const Part& part : parts()) sum += part.bytes;
  return sum;
}

Part Reading::dominant() const { return std::ranges::max(parts(), {}, &Part::bytes); }

uint64_t Reading::other_anonymous() const {
  return minus_or_zero(footprint.anonymous + footprint.swapped, heap.resident + heap.metadata);
}

uint64_t Reading::untouched() const {
  return minus_or_zero(heap.resident + heap.metadata, footprint.anonymous + footprint.swapped);
}

std::vector<stats::Snapshot::Class> Reading::biggest_classes() const {
  using Class = stats::Snapshot::Class;
  std::vector<Class> classes(heap.classes, heap.classes + heap.class_count);
  uint64_t large = heap.in_use;
  for (const Class& size_class : classes) large = minus_or_zero(large, size_class.in_use);
  classes.push_back({0, large, 0});
  const auto bytes = [](const Class& size_class) { return size_class.in_use + size_class.cached; };
  std::erase_if(classes, [&](const Class& size_class) { return bytes(size_class) == 0; });
  std::ranges::sort(classes, std::greater(), bytes);
  return classes;
}

std::string Reading::verdict() const {
  const Part part = dominant();
  const std::string_view key = part.key;
  const auto line = [&](const char* subject, const std::string& meaning) {
    return formatted("%s (%.0f%%): %s.", subject, percent(part.bytes, total()), meaning.c_str());
  };
  if (key == "live") {
    return line("Live blocks dominate",
                formatted("the program holds them; if they grow, run 'poolalloc profile %d'", pid));
  }
  if (key == "cached") return line("Cached blocks dominate", "they are free, and wait for reuse");
  if (key == "gaps") return line("Gaps between live blocks dominate", "fragmentation, not a leak");
  if (key == "free_pages") return line("Free pages dominate", "they wait to go back to the kernel");
  if (key == "metadata") return line("Metadata dominates", "the allocator's own tables");
  return line("Memory outside the heap dominates",
              footprint.files > other_anonymous() ? "mostly code, mapped files and shared memory"
                                                  : "mostly stacks and the program's own mappings");
}

std::string Reading::freshness() const {
  if (!counted())
    return "not counted: idle, with a heap of about " + amount(stats::kUncountedBytes) + " at most";
  return age < 0.1 ? "counted just now" : "counted " + duration(age) + " ago";
}

std::string class_row(const stats::Snapshot::Class& size_class) {
  const auto& [size, live, free] = size_class;
  if (size == 0) return formatted("%-12s%12s%24s", "large", amount(live).c_str(), "");
  return formatted("%-12s%12s%12s%12s", std::to_string(size).c_str(), amount(live).c_str(),
                   amount(free).c_str(), std::to_string(live / size).c_str());
}

}  // namespace poolalloc::cli
