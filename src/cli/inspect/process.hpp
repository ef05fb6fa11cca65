// Another process, through its files in /proc. They stay tied to the program that ran when they
// were opened, so neither exec nor a reused id can send a write astray.
#pragma once

#include <sys/types.h>

#include <string>

#include "cli/failure.hpp"
#include "cli/inspect/image.hpp"
#include "cli/support/descriptor.hpp"
#include "cli/support/proc.hpp"

namespace poolalloc::cli {

// Why a process cannot be looked at.
struct ProcessFailure : Failure {
  ProcessFailure(const std::string& subject, const std::string& rest, bool other = false)
      : Failure(1, subject + " " + rest), predicate(rest), other_allocator(other) {}

  std::string predicate;
  bool other_allocator;  // nothing is wrong with it but that
};

class Process final : public Memory {
 public:
  // Throws a Failure with the cause and its cure.
  explicit Process(pid_t pid);

  pid_t pid() const { return pid_; }
  const std::string& name() const { return name_; }  // not safe to print
  std::string title() const;                         // "process 12 (name)"
  ProcessFailure failure(const std::string& predicate) const { return {title(), predicate}; }

  bool read(uint64_t address, void* buffer, size_t size) const override;
  // 0, or an errno value.
  int write(uint64_t address, const void* buffer, size_t size) const;

  // It has exited, or replaced its program.
  bool gone() const;
  // Which of the two, as the rest of a sentence.
  std::string fate() const;

  std::vector<Mapping> mappings(Allowance& allowance) const;  // throws Unreadable
  Footprint footprint() const;

  // Its folder in /proc, or that of another thread once the first has ended.
  std::string folder() const { return live_folder(folder_.path()); }

  // For flock: all commands that look at this process have the same file open.
  int shared_file() const { return folder_.get(); }

 private:
  pid_t pid_;
  Descriptor folder_;
  Descriptor memory_;
  std::string name_;
};

}  // namespace poolalloc::cli
