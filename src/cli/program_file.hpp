// What a program's file says about preloading an allocator into it. A script is followed to its
// interpreter.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace poolalloc::cli {

// Why the loader would preload nothing, as a clause such as "/bin/su is setuid".
std::optional<std::string> preload_obstacle(const std::string& path);

// Likewise, if its loader is another C library's, which would fail on our library.
std::optional<std::string> libc_obstacle(const std::string& path);

// The file, if it defines a malloc, which no preloaded one replaces.
std::optional<std::string> own_malloc_holder(const std::string& path);

// The file, if it has a jemalloc under other names. The clause continues a sentence about it.
std::optional<std::string> bundled_jemalloc_holder(const std::string& path);
inline constexpr char kBundledJemalloc[] =
    "has jemalloc built in under other names, and preloading does not replace that; build it with "
    "the system's malloc";

// Whether that is the name of CPython or its library, and whether running `path` starts CPython.
bool is_python(std::string_view path);
bool runs_python(const std::string& path);
inline constexpr char kPythonPools[] =
    "Python pools small objects itself, so the profile misses most of them and blames the wrong "
    "code; start it with PYTHONMALLOC=malloc";

}  // namespace poolalloc::cli
