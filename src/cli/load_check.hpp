// Proves that a run really used the allocator that it is credited to. The loader only warns about a
// library that it cannot preload, and a program's own malloc wins over a preloaded one in silence.
#pragma once

#include <string>

#include "cli/memory_file.hpp"

namespace poolalloc::cli {

// What the processes of a run have reported.
struct Findings {
  // Empty if at least one reported, and all that did took their memory from the library.
  std::string problem{};
  // Whether the probe ended a process for it. The command's own failure then means nothing.
  bool stopped = false;
  // Not empty if the problem would be cured by preloading this C++ runtime.
  std::string cxx_runtime{};
  // Not empty if most of the biggest process's memory did not come from its malloc.
  std::string caveat{};
};

// Serves one run. See probe/probe.c for the other side.
class LoadCheck {
 public:
  LoadCheck();

  // The library to put first in LD_PRELOAD, and the NAME=value setting that it needs.
  std::string probe_path() const;
  std::string probe_setting() const;

  // A further setting, without which there is never a caveat. It slows a run on poolalloc.
  static constexpr const char* kShareSetting = "MALLOC_PROBE_SHARE=1";

  Findings findings(const std::string& library) const;

 private:
  MemoryFile probe_;
  MemoryFile report_;
};

}  // namespace poolalloc::cli
