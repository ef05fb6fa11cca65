// Finds the library and the user's command, and says how to put the one under the other.
#pragma once

#include <optional>
#include <string>
#include <vector>

namespace poolalloc::cli {

// The absolute path of the shared library that was built or installed with this program.
// Throws Failure, naming the places tried.
std::string find_library();

// The file that execvp would run for `name`. Throws Failure with kNotFound or kCannotExecute.
std::string find_command(const std::string& name);

// Why the loader would preload nothing into the program at `path`, as a clause such as
// "/bin/su is setuid". Follows a script to its interpreter.
std::optional<std::string> preload_obstacle(const std::string& path);

// The file, `path` or its interpreter, if it defines a malloc, which no preloaded one replaces.
std::optional<std::string> own_malloc_holder(const std::string& path);

// The NAME=value settings that preload `library` ahead of whatever this process's environment
// already preloads. Throws Failure if the loader cannot be told such a path.
std::vector<std::string> preload_settings(const std::string& library);

}  // namespace poolalloc::cli
