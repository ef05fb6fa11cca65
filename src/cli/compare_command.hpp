// `poolalloc compare`: the user's own command under poolalloc and under other allocators.
#pragma once

#include <span>

namespace poolalloc::cli {

// `arguments` are the words after the subcommand. Returns the exit status, or throws Failure.
int compare_command(std::span<char* const> arguments);

}  // namespace poolalloc::cli
