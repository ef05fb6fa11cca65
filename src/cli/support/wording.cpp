#include "cli/support/wording.hpp"

#include <bit>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <new>

#include "base/parse.hpp"
#include "base/text.hpp"

namespace poolalloc::cli {
namespace {

constexpr char32_t kReplacement = 0xfffd;

// Removes the first character, or one byte if the text does not start with one.
char32_t take_character(std::string_view& text) {
  const auto first = static_cast<unsigned char>(take(text, 1)[0]);
  const int length = std::countl_one(first);
  if (length == 0) return first;
  if (length == 1 || length > 4 || text.size() + 1 < static_cast<size_t>(length)) {
    return kReplacement;
  }
  char32_t code = first & (0x7f >> length);
  for (const char byte : text.substr(0, length - 1)) {
    if ((byte & 0xc0) != 0x80) return kReplacement;
    code = code << 6 | (byte & 0x3f);
  }
  constexpr char32_t kSmallest[] = {0, 0, 0x80, 0x800, 0x10000};
  const bool surrogate = code >= 0xd800 && code <= 0xdfff;
  if (code < kSmallest[length] || code > 0x10ffff || surrogate) return kReplacement;
  text.remove_prefix(length - 1);
  return code;
}

bool is_printable(char32_t code) { return code >= ' ' && code <= '~'; }

}  // namespace

std::string formatted(const char* format, ...) {
  va_list arguments;
  va_start(arguments, format);
  char* text = nullptr;
  const int length = vasprintf(&text, format, arguments);
  va_end(arguments);
  if (length < 0) throw std::bad_alloc();
  const std::unique_ptr<char, void (*)(void*)> owner(text, std::free);
  return text;
}

int append_to_string(void* string, std::string_view piece) {
  *static_cast<std::string*>(string) += piece;
  return 0;
}

std::string amount(uint64_t bytes) {
  std::string result;
  Text(append_to_string, &result) << Bytes{bytes};
  return result;
}

std::string signed_amount(int64_t bytes) {
  return bytes == 0 ? "0 B" : (bytes < 0 ? "-" : "+") + amount(std::llabs(bytes));
}

std::string duration(double seconds) {
  if (seconds < 10) return formatted("%.1f s", seconds);
  if (seconds < 120) return formatted("%.0f s", seconds);
  if (seconds < 7200) return formatted("%.0f min", seconds / 60);
  return formatted("%.0f h", seconds / 3600);
}

double percent(uint64_t part, uint64_t whole) {
  return whole == 0 ? 0 : 100 * static_cast<double>(part) / static_cast<double>(whole);
}

std::string printable(std::string_view name) {
  std::string result;
  for (const unsigned char byte : name) {
    if (is_printable(byte) && byte != '\\') {
      result += static_cast<char>(byte);
    } else {
      result += formatted("\\x%02x", byte);
    }
  }
  return result;
}

std::string json_string(std::string_view name) {
  std::string result = "\"";
  while (!name.empty()) {
    const unsigned code = take_character(name);
    if (code > 0xffff) {
      result += formatted("\\u%04x\\u%04x", 0xd7c0 + (code >> 10), 0xdc00 + (code & 0x3ff));
    } else if (is_printable(code) && code != '"' && code != '\\') {
      result += static_cast<char>(code);
    } else {
      result += formatted("\\u%04x", code);
    }
  }
  return result + '"';
}

std::string prometheus_string(std::string_view name) {
  std::string result = "\"";
  while (!name.empty()) {
    const char* start = name.data();
    const char32_t code = take_character(name);
    if (code == '"' || code == '\\' || code == '\n') {
      result += {'\\', code == '\n' ? 'n' : static_cast<char>(code)};
    } else if (is_printable(code) || (code >= 0xa0 && code != kReplacement)) {
      result.append(start, name.data());
    } else {  // the format has no escape for other control characters
      result += "\xef\xbf\xbd";
    }
  }
  return result + '"';
}

}  // namespace poolalloc::cli
