// Finds the library and the user's command, and says how to put the one under the other.
#pragma once

#include <string>
#include <vector>

namespace poolalloc::cli {

// The absolute path of the shared library that was built or installed with this program.
// Throws Failure, naming the places tried.
std::string find_library();

// The file that execvp would run for `name`. Throws Failure with kNotFound or kCannotExecute.
std::string find_command(const std::string& name);

// The NAME=value settings that preload `library` ahead of whatever this process's environment
// already preloads. Throws Failure if the loader cannot be told such a path.
std::vector<std::string> preload_settings(const std::string& library);

}  // namespace poolalloc::cli
