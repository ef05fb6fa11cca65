// The allocators that a command can be measured under.
#pragma once

#include <string>
#include <vector>

namespace poolalloc::cli {

struct Allocator {
  std::string name;
  std::string library;                // absolute
  std::vector<std::string> settings;  // NAME=value, added to the environment
  // Preloaded too, so that its operator new, which calls malloc, hides that of a linked allocator.
  std::string cxx_runtime{};
};

// glibc, then the well-known allocators that are installed.
std::vector<Allocator> find_peers();

// From "NAME=PATH", or from a path alone. Throws Failure if there is no such file.
Allocator named_allocator(const std::string& argument);

bool is_glibc(const Allocator& allocator);
bool same_file(const std::string& one, const std::string& other);

}  // namespace poolalloc::cli
