// Opens the files of another process, which chooses their names and what lies there. Only regular
// ELF files come of it.
#pragma once

#include <string>

#include "cli/inspect/process.hpp"

namespace poolalloc::cli {

class TargetFiles {
 public:
  explicit TargetFiles(const Process& process);

  // As the process would name it. /proc gives the names that we would.
  std::string path_inside(const std::string& path) const;

  // The file that is loaded, also if it was deleted, or failing that the one that has its name.
  Descriptor open_module(const Module& module) const;

  // Beneath the process's root. This works after the process has ended too.
  Descriptor open(const std::string& path) const;

  // From /usr/lib/debug, the process's or ours. `build_id` is in hex.
  Descriptor open_debug_file(const std::string& build_id) const;

 private:
  const Process& process_;
  Descriptor root_;
  std::string root_path_;
};

}  // namespace poolalloc::cli
