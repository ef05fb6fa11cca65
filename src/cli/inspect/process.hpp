// Another process, through its files in /proc. They stay tied to the program that ran when they
// were opened, so neither exec nor a reused id can send a write astray.
#pragma once

#include <sys/types.h>

#include <string>

#include "cli/failure.hpp"
#include "cli/inspect/descriptor.hpp"
#include "cli/inspect/image.hpp"

namespace poolalloc::cli {

// What the kernel holds for a process, in bytes.
struct Footprint {
  uint64_t anonymous;  // resident
  uint64_t swapped;
  uint64_t files;  // resident, shared memory included
};

class Process final : public Memory {
 public:
  // Throws a Failure with the cause and its cure.
  explicit Process(pid_t pid);

  pid_t pid() const { return pid_; }
  const std::string& name() const { return name_; }  // not safe to print
  std::string title() const;                         // "process 12 (name)"
  Failure failure(const std::string& predicate) const { return {1, title() + " " + predicate}; }

  bool read(uint64_t address, void* buffer, size_t size) const override;
  // 0, or an errno value.
  int write(uint64_t address, const void* buffer, size_t size) const;

  // It has exited, or replaced its program.
  bool gone() const;
  // Which of the two, as the rest of a sentence.
  std::string fate() const;

  std::vector<Mapping> mappings() const;
  Footprint footprint() const;

  // Paths to try for the file behind a mapping, best first.
  std::vector<std::string> paths_to(const Mapping& mapping) const;
  // Its root directory.
  std::string root() const;

  // For flock: all commands that look at this process have the same file open.
  int shared_file() const { return folder_.get(); }

 private:
  // Its folder in /proc, or that of another thread once the first has ended.
  std::string live_folder() const;

  pid_t pid_;
  Descriptor folder_;
  Descriptor memory_;
  std::string name_;
};

}  // namespace poolalloc::cli
