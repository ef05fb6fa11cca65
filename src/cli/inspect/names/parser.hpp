// Finds the names of addresses in one file, with elfutils. This runs only in the sandbox.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "cli/inspect/image.hpp"
#include "cli/inspect/names/channel.hpp"

namespace poolalloc::cli {

struct Elfutils;

// What the parser may add to its address space.
inline constexpr size_t kParserBytes = size_t{1} << 30;

struct Question {
  const Module& module;
  const Descriptor& file;
  std::string path;                 // beneath the target's root
  std::vector<uint64_t> addresses;  // in the process, ascending
};

// Sends the functions' names first and the source lines later, so that if those take too much, the
// names are there.
void parse_names(const Elfutils& elfutils, const Question& question, const Channel& channel);

}  // namespace poolalloc::cli
