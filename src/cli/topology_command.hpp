// poolalloc topology: runs the library's own discovery and prints the table that it built.
#pragma once

#include <span>

namespace poolalloc::cli {

// `arguments` are the words after "topology".
int topology_command(std::span<char* const> arguments);

}  // namespace poolalloc::cli
