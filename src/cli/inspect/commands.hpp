// The subcommands that look inside a running process. `words` are those after their name.
#pragma once

#include <span>

namespace poolalloc::cli {

int stats_command(std::span<char* const> words);
int top_command(std::span<char* const> words);
int profile_command(std::span<char* const> words);

}  // namespace poolalloc::cli
