// In a MIB an index stands for itself, and a word for the first row of the table whose name agrees
// up to and including that word.
#include "api/jemalloc/names.hpp"

#include <sys/types.h>

#include <array>
#include <iterator>

#include "base/parse.hpp"

namespace poolalloc::api::jemalloc {
namespace {

using enum Access;

// Any other name is ENOENT, some on purpose. folly, for one, takes thread.allocatedp as the proof
// that it runs on jemalloc, and would then rely on its size classes.
constexpr Control kControls[] = {
    {"version", Key::kVersion, kRead, sizeof(const char*)},
    {"epoch", Key::kEpoch, kReadWrite, sizeof(uint64_t)},
    {"opt.prof", Key::kProfiling, kRead, sizeof(bool)},
    {"prof.dump", Key::kDumpProfile, kWrite, sizeof(const char*)},

    {"stats.allocated", Key::kAllocated, kRead, sizeof(size_t)},
    {"stats.active", Key::kActive, kRead, sizeof(size_t)},
    {"stats.resident", Key::kResident, kRead, sizeof(size_t)},
    {"stats.mapped", Key::kResident, kRead, sizeof(size_t)},
    {"stats.retained", Key::kRetained, kRead, sizeof(size_t)},
    {"stats.metadata", Key::kMetadata, kRead, sizeof(size_t)},
    {"stats.arenas.A.pactive", Key::kActivePages, kRead, sizeof(size_t)},
    {"stats.arenas.A.pmuzzy", Key::kMuzzyPages, kRead, sizeof(size_t)},
    {"stats.arenas.A.small.allocated", Key::kSmallAllocated, kRead, sizeof(size_t)},
    {"stats.arenas.A.large.allocated", Key::kLargeAllocated, kRead, sizeof(size_t)},
    {"stats.arenas.A.bins.B.curregs", Key::kRegions, kRead, sizeof(size_t)},
    {"stats.arenas.A.bins.B.curslabs", Key::kSlabs, kRead, sizeof(size_t)},

    {"arenas.narenas", Key::kArenaCount, kRead, sizeof(unsigned)},
    {"arenas.page", Key::kPageSize, kRead, sizeof(size_t)},
    {"arenas.nbins", Key::kBinCount, kRead, sizeof(unsigned)},
    {"arenas.bin.B.size", Key::kBinSize, kRead, sizeof(size_t)},
    {"arenas.bin.B.nregs", Key::kSlabRegions, kRead, sizeof(uint32_t)},
    {"arena.A.purge", Key::kPurge, kAct, 0},
    {"arena.A.decay", Key::kDecay, kAct, 0},

    // These leave the heap as it is.
    {"arenas.create", Key::kCreateArena, kCreate, sizeof(unsigned)},
    {"arena.A.destroy", Key::kDestroyArena, kAct, 0},
    {"thread.arena", Key::kThreadArena, kReadWrite, sizeof(unsigned)},
    {"tcache.create", Key::kCreateCache, kCreate, sizeof(unsigned)},
    {"tcache.destroy", Key::kDestroyCache, kWrite, sizeof(unsigned)},
    {"tcache.flush", Key::kFlushCache, kWrite, sizeof(unsigned)},
    {"thread.tcache.flush", Key::kFlushThreadCache, kAct, 0},
    {"background_thread", Key::kBackgroundThread, kReadWrite, sizeof(bool)},
    {"arenas.dirty_decay_ms", Key::kDirtyDecayTime, kReadWrite, sizeof(ssize_t)},
    {"arenas.muzzy_decay_ms", Key::kMuzzyDecayTime, kReadWrite, sizeof(ssize_t)},
    {"arena.A.dirty_decay_ms", Key::kDirtyDecayTime, kReadWrite, sizeof(ssize_t)},
    {"arena.A.muzzy_decay_ms", Key::kMuzzyDecayTime, kReadWrite, sizeof(ssize_t)},
};
constexpr size_t kRows = std::size(kControls);

constexpr uint8_t kArenaIndex = 0xff;
constexpr uint8_t kBinIndex = 0xfe;
static_assert(kRows < kBinIndex);

struct Pattern {
  uint8_t length;
  uint8_t parts[kLongestMib];  // a row, kArenaIndex or kBinIndex
  uint8_t letters[kLongestMib];
};

// The first row whose name starts with these whole parts.
constexpr uint8_t first_row_with(std::string_view start) {
  for (uint8_t row = 0;; ++row) {
    std::string_view rest = kControls[row].name;
    if (take_prefix(rest, start) && (rest.empty() || rest.front() == '.')) return row;
  }
}

constexpr auto kPatterns = [] {
  std::array<Pattern, kRows> patterns{};
  for (size_t row = 0; row < kRows; ++row) {
    Pattern& pattern = patterns[row];
    const char* name = kControls[row].name;
    for (std::string_view rest = name; !rest.empty();) {
      const std::string_view part = take_field(rest, '.');
      pattern.letters[pattern.length] = part.size();
      pattern.parts[pattern.length++] = part == "A"   ? kArenaIndex
                                        : part == "B" ? kBinIndex
                                                      : first_row_with({name, part.end()});
    }
  }
  return patterns;
}();

// Fills in `mib` if the name of this row starts with `parts`.
bool match(size_t row, std::span<const std::string_view> parts, size_t* mib) {
  const Pattern& pattern = kPatterns[row];
  if (parts.size() > pattern.length) return false;
  const char* word = kControls[row].name;
  for (size_t depth = 0; depth < parts.size(); word += pattern.letters[depth++] + 1) {
    mib[depth] = pattern.parts[depth];
    if (pattern.parts[depth] >= kBinIndex) {
      const std::optional<uint64_t> index = parse_number(parts[depth]);
      if (!index) return false;
      mib[depth] = *index;
    } else if (parts[depth] != std::string_view(word, pattern.letters[depth])) {
      return false;
    }
  }
  return true;
}

}  // namespace

size_t name_to_mib(std::string_view name, std::span<size_t> mib) {
  std::string_view parts[kLongestMib];
  size_t count = 0;
  for (bool more = true; more && count < mib.size(); ++count) {
    if (count == kLongestMib) return 0;
    const size_t left = name.size();
    parts[count] = take_field(name, '.');
    more = parts[count].size() < left;
  }
  for (size_t row = 0; row < kRows; ++row) {
    if (match(row, {parts, count}, mib.data())) return count;
  }
  return 0;
}

Target find_target(std::span<const size_t> mib) {
  for (size_t row = 0; row < kRows; ++row) {
    const Pattern& pattern = kPatterns[row];
    Target target = {.known = !mib.empty() && mib.size() <= pattern.length};
    for (size_t depth = 0; target.known && depth < mib.size(); ++depth) {
      const uint8_t code = pattern.parts[depth];
      if (code == kArenaIndex) {
        target.arena = mib[depth];
      } else if (code == kBinIndex) {
        target.bin = mib[depth];
      } else {
        target.known = mib[depth] == code;
      }
    }
    if (!target.known) continue;
    if (mib.size() == pattern.length) target.control = &kControls[row];
    return target;
  }
  return {};
}

}  // namespace poolalloc::api::jemalloc
