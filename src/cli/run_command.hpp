// poolalloc run: replaces this process with a command that has the library preloaded.
#pragma once

#include <span>

namespace poolalloc::cli {

// `arguments` are the words after "run". Returns only after --help.
int run_command(std::span<char* const> arguments);

}  // namespace poolalloc::cli
