// Proves that a run really used the allocator that it is credited to. The loader only warns about a
// library that it cannot preload, and a program's own malloc wins over a preloaded one in silence.
#pragma once

#include <string>

#include "cli/memory_file.hpp"

namespace poolalloc::cli {

// Serves one run. See probe/probe.c for the other side.
class LoadCheck {
 public:
  LoadCheck();

  // The library to put first in LD_PRELOAD, and the NAME=value setting that it needs.
  std::string probe_path() const;
  std::string probe_setting() const;

  // Empty if at least one process reported, and all that did took their memory from `library`.
  std::string problem(const std::string& library) const;

 private:
  MemoryFile probe_;
  MemoryFile report_;
};

}  // namespace poolalloc::cli
