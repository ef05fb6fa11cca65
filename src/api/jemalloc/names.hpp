// The table of the names that mallctl knows, and their translation to and from a MIB: one number
// for each dotted part of a name.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

namespace poolalloc::api::jemalloc {

enum class Key : uint8_t {
  kVersion,
  kEpoch,
  kProfiling,
  kDumpProfile,
  kAllocated,
  kActive,
  kResident,
  kRetained,
  kMetadata,
  kArenaCount,
  kPageSize,
  kBinCount,
  kBinSize,
  kSlabRegions,
  kActivePages,
  kMuzzyPages,
  kSmallAllocated,
  kLargeAllocated,
  kRegions,
  kSlabs,
  kPurge,
  kDecay,
  kCreateArena,
  kDestroyArena,
  kThreadArena,
  kCreateCache,
  kDestroyCache,
  kFlushCache,
  kFlushThreadCache,
  kBackgroundThread,
  kDirtyDecayTime,
  kMuzzyDecayTime,
};

enum class Access : uint8_t {
  kRead,
  kReadWrite,
  kWrite,
  kAct,     // neither read nor written
  kCreate,  // the read makes a new id
};

// Holds no address, so the table costs the loader no relocation.
struct Control {
  char name[32];  // the part A stands for an arena's index, and B for a bin's
  Key key;
  Access access;
  uint8_t bytes;  // of the value
};

// A control, and the indices in its name. Nothing here checks those.
struct Target {
  const Control* control = nullptr;  // null if there is no such name, or only the start of one
  size_t arena = 0;
  size_t bin = 0;
  bool known = false;  // whether it is a name or the start of one
};

inline constexpr size_t kLongestMib = 6;

// Translates as many parts as `mib` has room for. Returns their count, or 0 if one is unknown.
size_t name_to_mib(std::string_view name, std::span<size_t> mib);

Target find_target(std::span<const size_t> mib);

}  // namespace poolalloc::api::jemalloc
