// Turns the linker's names into the programmer's.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace poolalloc::cli {

// For C++, and for both of Rust's schemes. Any other name stays as it is.
std::string demangled(const std::string& symbol);

// A name that starts with _R, without the hashes of crates and the names of lifetimes.
std::optional<std::string> demangled_rust_v0(std::string_view symbol);

}  // namespace poolalloc::cli
