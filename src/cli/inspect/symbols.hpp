// Names for the code addresses of another process, looked up here with elfutils.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "cli/inspect/process.hpp"
#include "cli/inspect/record_reader.hpp"

namespace poolalloc::cli {

// All its strings are safe to print.
struct Frame {
  std::string function;  // "libc.so.6+0x2724a" if it has no name
  std::string symbol;    // as the linker knows it; may be empty
  std::string file;      // may be empty
  int line = 0;
};

struct Location {
  uint64_t address;           // within the call instruction
  const Module* module;       // may be null
  std::vector<Frame> frames;  // inlined functions first; never empty
};

class Symbols {
 public:
  explicit Symbols(const Process& process);
  ~Symbols();
  Symbols(const Symbols&) = delete;
  Symbols& operator=(const Symbols&) = delete;

  // Opens the files that these stacks pass through. Their names can then be had after the process
  // has ended, or its container is gone.
  void open_files(const Sites& sites);

  // Innermost first, without the allocator's own frames. Valid as long as this object.
  std::vector<const Location*> resolve(const std::vector<uint64_t>& stack);

 private:
  struct File;
  struct Search;

  File* file_at(uint64_t address);
  const Location& locate(uint64_t address);

  const Process& process_;
  std::unique_ptr<Search> search_;                   // for separate debug files
  std::map<uint64_t, std::unique_ptr<File>> files_;  // by start address
  std::map<uint64_t, Location> locations_;
};

}  // namespace poolalloc::cli
