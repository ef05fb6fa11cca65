// Names for the code addresses of another process.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "cli/inspect/names/frame.hpp"
#include "cli/inspect/names/target_files.hpp"
#include "cli/inspect/record_reader.hpp"

namespace poolalloc::cli {

struct Location {
  uint64_t address;           // within the call instruction
  const Module* module;       // may be null
  std::vector<Frame> frames;  // inlined functions first; never empty
};

using Addresses = std::vector<uint64_t>;

// What it returns is valid as long as it is. Any function may throw Unreadable.
class Symbols {
 public:
  Symbols(const Process& process, Allowance& allowance);

  // Null if that cannot be told.
  const Module* program() const { return program_; }
  bool has_python() const;

  // Opens the files that these stacks pass through. Their names can then be had after the process
  // has ended, or its container is gone.
  void open_files(const Sites& sites);

  // Called once, with all the stacks to be resolved. Returns a sentence for each thing that kept
  // names from being found.
  std::vector<std::string> find_names(const std::vector<const Addresses*>& stacks);

  // Innermost first, without the allocator's own frames.
  std::vector<const Location*> resolve(const Addresses& stack) const;

 private:
  struct File {
    Module module;
    bool tried = false;
    Descriptor descriptor{};
    Addresses wanted{};
  };

  void list_files();
  const Module* find_program();
  File* file_at(uint64_t address);

  const Process& process_;
  Allowance& allowance_;
  TargetFiles target_files_;
  std::map<uint64_t, File> files_;  // by start address
  const Module* program_ = nullptr;
  std::map<uint64_t, Location> locations_;
};

}  // namespace poolalloc::cli
