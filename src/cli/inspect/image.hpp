// The layout of another process: its mappings, and the ELF files that are loaded in it. Nothing
// that is read is trusted.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "cli/inspect/allowance.hpp"

namespace poolalloc::cli {

class Memory {
 public:
  // All of it or nothing.
  virtual bool read(uint64_t address, void* buffer, size_t size) const = 0;

  template <typename Struct>
  std::optional<Struct> get(uint64_t address) const {
    Struct value;
    return read(address, &value, sizeof value) ? std::optional(value) : std::nullopt;
  }

 protected:
  ~Memory() = default;
};

struct Mapping {
  uint64_t start;
  uint64_t end;
  uint64_t offset;
  uint64_t inode;
  bool writable;
  std::string path;  // as the process sees it
};

// The private and readable ones in the text of /proc/PID/maps.
std::vector<Mapping> parse_mappings(std::string_view text);

// The program or one of its libraries.
struct Module {
  std::string_view name() const {
    return std::string_view(first.path).substr(first.path.rfind('/') + 1);
  }

  Mapping first;              // holds the ELF header
  uint64_t end = 0;           // of the last segment
  uint64_t bias = 0;          // from the file's addresses to the process's
  bool names_loader = false;  // as a program does, and hardly any library
  std::string build_id;       // in hex; empty if there is none
  // From poolalloc's note; 0 if there is none. The address means something only in a known version.
  uint32_t record_version = 0;
  uint64_t record_address = 0;
};

// Reads the headers in memory, so the files may be deleted or in another mount namespace.
// Throws Unreadable.
std::vector<Module> find_modules(const Memory& memory, const std::vector<Mapping>& mappings,
                                 Allowance& allowance);

std::string hex_digits(std::string_view bytes);

}  // namespace poolalloc::cli
