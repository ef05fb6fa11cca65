// The POOLALLOC_* environment variables.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

namespace poolalloc {

struct Options {
  bool stats = false;
  bool thread = true;
  bool huge_pages = true;
  bool topology = true;
  bool check = false;
  uint32_t epoch_ms = 1000;
  std::optional<size_t> memory_limit;  // unset: the cgroup's limit; 0: none
  const char* profile = nullptr;       // points into the environment; null: off
};

// Written once at start-up, before the first block is handed out.
inline constinit Options options;

// Reads NAME=value strings up to a null. A wrong value or an unknown POOLALLOC_ name gets one line
// on `error_descriptor`, and the default applies. Does not allocate.
Options parse_options(const char* const* environment, int error_descriptor);

}  // namespace poolalloc
