#include "cli/inspect/names/demangle.hpp"

#include <cxxabi.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <utility>

#include "base/parse.hpp"

namespace poolalloc::cli {
namespace {

constexpr std::pair<std::string_view, char> kRustEscapes[] = {{"SP", '@'}, {"BP", '*'}, {"RF", '&'},
                                                              {"LT", '<'}, {"GT", '>'}, {"LP", '('},
                                                              {"RP", ')'}, {"C", ','}};

// What stands between two dollar signs. Characters outside ASCII stay escaped.
std::string unescaped(std::string_view code) {
  for (const auto& [name, letter] : kRustEscapes) {
    if (code == name) return {letter};
  }
  const uint64_t number = code.starts_with('u') ? parse_number(code.substr(1), 16).value_or(0) : 0;
  if (number >= ' ' && number <= '~') return {static_cast<char>(number)};
  return "$" + std::string(code) + "$";
}

void append_rust_name(std::string& text, std::string_view name) {
  if (name.starts_with("_$")) name.remove_prefix(1);
  while (!name.empty()) {
    if (take_prefix(name, "..")) {
      text += "::";
    } else if (take_prefix(name, "$")) {
      text += unescaped(take_field(name, '$'));
    } else {
      text += take(name, 1);
    }
  }
}

// The older scheme borrows C++'s nested names, and ends them in a hash.
std::optional<std::string> demangled_rust_legacy(std::string_view symbol) {
  if (!take_prefix(symbol, "_ZN")) return {};
  for (std::string text;;) {
    const auto length = parse_number(take(symbol, symbol.find_first_not_of("0123456789")));
    if (!length || *length == 0 || *length > symbol.size()) return {};
    const std::string_view name = take(symbol, *length);
    if (symbol == "E" || symbol.starts_with("E.")) {
      const bool is_hash = name.size() == 17 && name[0] == 'h' && parse_number(name.substr(1), 16);
      return is_hash && !text.empty() ? std::optional(text) : std::nullopt;
    }
    if (!text.empty()) text += "::";
    append_rust_name(text, name);
  }
}

}  // namespace

std::string demangled(const std::string& symbol) {
  if (auto name = demangled_rust_v0(symbol)) return std::move(*name);
  if (auto name = demangled_rust_legacy(symbol)) return std::move(*name);
  if (!symbol.starts_with("_Z")) return symbol;
  const std::unique_ptr<char, void (*)(void*)> name(
      abi::__cxa_demangle(symbol.c_str(), nullptr, nullptr, nullptr), std::free);
  return name ? name.get() : symbol;
}

}  // namespace poolalloc::cli
