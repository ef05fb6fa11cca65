// Rare code: see preload/rare_code.ld.
#include "os/page_facts.hpp"

#include <algorithm>
#include <initializer_list>
#include <string_view>

#include "base/system_call.hpp"
#include "os/memory.hpp"

namespace poolalloc::os {
namespace {

// The first letter of the mode in brackets: always, inherit, madvise or never. 0 if there is none.
char read_mode(std::string_view root, std::string_view size) {
  char path[256] = {};
  char* end = path;
  for (const std::string_view part :
       {root, {"/sys/kernel/mm/transparent_hugepage/"}, size, {"enabled"}}) {
    if (part.size() >= static_cast<size_t>(std::end(path) - end)) return 0;
    end = std::copy(part.begin(), part.end(), end);
  }
  char buffer[64];
  const std::string_view modes = read_file(path, buffer);
  const size_t bracket = modes.find('[');
  return bracket != std::string_view::npos && bracket + 1 < modes.size() ? modes[bracket + 1]
                                                                         : '\0';
}

}  // namespace

std::optional<HugePageSettings> read_huge_page_settings(const char* root) {
  const char general = read_mode(root, "");
  if (general == 0) return std::nullopt;
  const auto allows = [&](char mode) { return (mode == 'i' ? general : mode) != 'n'; };
  const char full_size = read_mode(root, "hugepages-2048kB/");
  // Before Linux 6.8 there is one size.
  if (full_size == 0) return HugePageSettings{allows(general), false};
  HugePageSettings settings = {allows(full_size), false};
  for (const char* size :
       {"hugepages-16kB/", "hugepages-32kB/", "hugepages-64kB/", "hugepages-128kB/",
        "hugepages-256kB/", "hugepages-512kB/", "hugepages-1024kB/"}) {
    const char mode = read_mode(root, size);
    settings.smaller_sizes |= mode != 0 && allows(mode);
  }
  return settings;
}

PageTables::Counts PageTables::count(uintptr_t start, size_t bytes, size_t most_missing) const {
  constexpr uint64_t kPresent = uint64_t{1} << 63;
  constexpr uint64_t kExclusive = uint64_t{1} << 56;
  uint64_t entries[64];
  Counts counts{};
  const size_t pages = bytes / page_size();
  for (size_t seen = 0; seen < pages && seen - counts.own <= most_missing;) {
    const size_t wanted = std::min(std::size(entries), pages - seen);
    const long got = system_call(SYS_pread64, file_.descriptor(), entries, wanted * sizeof *entries,
                                 (start / page_size() + seen) * sizeof *entries);
    if (got != static_cast<long>(wanted * sizeof *entries)) break;
    for (const uint64_t entry : std::span(entries, wanted)) {
      if ((entry & kPresent) != 0) ++((entry & kExclusive) != 0 ? counts.own : counts.shared);
    }
    seen += wanted;
  }
  return counts;
}

}  // namespace poolalloc::os
