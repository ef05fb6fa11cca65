// Pieces for parsers that may not allocate or throw.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string_view>

namespace poolalloc {

// Removes and returns the first `count` characters, or all if there are fewer. (substr can throw.)
constexpr std::string_view take(std::string_view& text, size_t count) {
  const std::string_view taken(text.data(), std::min(count, text.size()));
  text.remove_prefix(taken.size());
  return taken;
}

// Removes everything up to and including the first `separator`, and returns what came before it.
constexpr std::string_view take_field(std::string_view& text, char separator) {
  const std::string_view field = take(text, text.find(separator));
  take(text, 1);
  return field;
}

// Removes `prefix` if the text starts with it.
constexpr bool take_prefix(std::string_view& text, std::string_view prefix) {
  if (text.size() < prefix.size() || std::string_view(text.data(), prefix.size()) != prefix) {
    return false;
  }
  text.remove_prefix(prefix.size());
  return true;
}

constexpr std::string_view trim(std::string_view text) {
  const auto is_space = [](char c) { return c == ' ' || (c >= '\t' && c <= '\r'); };
  while (!text.empty() && is_space(text.front())) text.remove_prefix(1);
  while (!text.empty() && is_space(text.back())) text.remove_suffix(1);
  return text;
}

// Nothing unless the text is one or more digits of `base` (letters in lower case) and fits.
constexpr std::optional<uint64_t> parse_number(std::string_view text, unsigned base = 10) {
  if (text.empty()) return {};
  uint64_t number = 0;
  for (const char c : text) {
    unsigned digit = base;
    if (c >= '0' && c <= '9') digit = c - '0';
    if (c >= 'a' && c <= 'f') digit = c - 'a' + 10;
    if (digit >= base || __builtin_mul_overflow(number, base, &number) ||
        __builtin_add_overflow(number, digit, &number)) {
      return {};
    }
  }
  return number;
}

}  // namespace poolalloc
