#include "base/options.hpp"

#include <iterator>
#include <string_view>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "base/text.hpp"

namespace poolalloc {
namespace {

using std::string_view;

constexpr char kPrefix[] = "POOLALLOC_";
constexpr uint64_t kLongestEpochMs = 3'600'000;

enum class Kind : uint8_t { kSwitch, kMilliseconds, kSize, kPath };

// Holds no address, so the table costs the loader no relocation.
struct Option {
  char name[15];
  Kind kind;
  bool Options::*flag = nullptr;
};

constexpr Option kOptions[] = {
    {"STATS", Kind::kSwitch, &Options::stats},
    {"THREAD", Kind::kSwitch, &Options::thread},
    {"EPOCH_MS", Kind::kMilliseconds},
    {"MEMORY_LIMIT", Kind::kSize},
    {"HUGE_PAGES", Kind::kSwitch, &Options::huge_pages},
    {"TOPOLOGY", Kind::kSwitch, &Options::topology},
    {"CHECK", Kind::kSwitch, &Options::check},
    {"PROFILE", Kind::kPath},
};

string_view accepted(Kind kind) {
  if (kind == Kind::kSwitch) return "1, on, true, yes, 0, off, false or no";
  if (kind == Kind::kMilliseconds) return "whole milliseconds from 1 to 3600000";
  if (kind == Kind::kSize) return "a size such as 512M, 2GiB, 1.5g or plain bytes, or 0 for none";
  return "the path of a file, such as /tmp/heap";
}

char lower(char c) { return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c; }

// Whether `text`, in any case, is among the space-separated `words`.
bool is_one_of(string_view text, string_view words) {
  while (!words.empty()) {
    const string_view word = take_field(words, ' ');
    if (std::ranges::equal(text, word, {}, lower)) return true;
  }
  return false;
}

bool means_on(string_view text) { return is_one_of(text, "1 on true yes y"); }
bool means_off(string_view text) { return is_one_of(text, "0 off false no n"); }

string_view take_digits(string_view& text) {
  size_t count = 0;
  while (count < text.size() && text[count] >= '0' && text[count] <= '9') ++count;
  return take(text, count);
}

// The bytes in a unit, or 0. K, KB and KiB all mean 1024, as they do to docker.
uint64_t parse_unit(string_view text) {
  if (text.empty() || is_one_of(text, "b")) return 1;
  const char letter = lower(take(text, 1).front());
  if (!text.empty() && !is_one_of(text, "b i ib")) return 0;
  uint64_t unit = 1;
  for (const char known : {'k', 'm', 'g', 't'}) {
    unit *= 1024;
    if (letter == known) return unit;
  }
  return 0;
}

std::optional<size_t> parse_size(string_view text) {
  if (means_off(text) || is_one_of(text, "none max unlimited")) return 0;
  const string_view whole = take_digits(text);
  string_view fraction = take_prefix(text, ".") ? take_digits(text) : string_view();
  const uint64_t unit = parse_unit(trim(text));
  if (unit == 0 || (fraction.empty() ? whole.empty() : unit == 1)) return {};

  uint64_t part = 0;
  for (; !fraction.empty(); fraction.remove_suffix(1)) {
    part = (part + (fraction.back() - '0') * unit) / 10;
  }
  const std::optional<uint64_t> units = whole.empty() ? 0 : parse_number(whole);
  size_t bytes = 0;
  if (!units || __builtin_mul_overflow(*units, unit, &bytes)) return {};
  return bytes + part;  // cannot overflow: `bytes` is a multiple of `unit`, and `part` is less
}

// `raw` ends in a NUL. Changes nothing if it returns false.
bool apply(const Option& option, string_view raw, Options& result) {
  const string_view value = trim(raw);
  if (value.empty()) return true;  // NAME= is how scripts leave a variable unset
  switch (option.kind) {
    case Kind::kSwitch:
      if (!means_on(value) && !means_off(value)) return false;
      result.*option.flag = means_on(value);
      return true;
    case Kind::kMilliseconds: {
      string_view unit = value;
      const uint64_t number = parse_number(take_digits(unit)).value_or(0);
      if (!unit.empty() && !is_one_of(trim(unit), "ms")) return false;
      if (number == 0 || number > kLongestEpochMs) return false;
      result.epoch_ms = static_cast<uint32_t>(number);
      return true;
    }
    case Kind::kSize:
      result.memory_limit = parse_size(value);
      return result.memory_limit.has_value();
    case Kind::kPath:
      // Nobody who sets 1 or off wants a file of that name.
      if (!means_on(value) && !means_off(value)) result.profile = value.data();
      return !means_on(value);
  }
  return false;
}

// Such a limit is surely meant in some unit. It applies all the same.
void warn_if_unitless(Text& out, string_view value) {
  const uint64_t bytes = parse_number(trim(value)).value_or(0);
  if (bytes == 0 || bytes >= kMiB) return;
  out << "poolalloc: " << kPrefix << "MEMORY_LIMIT=" << bytes << " is in bytes; write " << bytes
      << "M for mebibytes, or " << bytes << "B if bytes are meant\n";
}

// Starts a message, which stays one short line whatever the variable holds.
void print_ignoring(Text& out, string_view setting) {
  out << "poolalloc: ignoring " << kPrefix;
  for (const char& c : take(setting, 80)) {
    out << (static_cast<unsigned char>(c) < ' ' || c == '\x7f' ? "?" : string_view(&c, 1));
  }
  out << (setting.empty() ? ": " : "...: ");
}

// `setting` is NAME=value without the prefix. `seen` has a bit for each option read so far.
[[gnu::cold, gnu::noinline]] void read_setting(string_view setting, Options& result, uint32_t& seen,
                                               int error_descriptor) {
  string_view value = setting;
  const string_view name = take_field(value, '=');
  Text out(error_descriptor);
  for (size_t i = 0; i < std::size(kOptions); ++i) {
    if (name != kOptions[i].name) continue;
    const bool repeated = (seen >> i & 1) != 0;  // the first one counts, as for getenv
    seen |= 1U << i;
    if (repeated) return;
    if (kOptions[i].kind == Kind::kSize) warn_if_unitless(out, value);
    if (apply(kOptions[i], value, result)) return;
    print_ignoring(out, setting);
    out << "expected " << accepted(kOptions[i].kind) << "\n";
    return;
  }
  print_ignoring(out, name);
  out << "unknown option; the options are";
  for (const Option& option : kOptions) {
    out << (&option == kOptions ? " " : ", ") << kPrefix << option.name;
  }
  out << "\n";
}

}  // namespace

Options parse_options(const char* const* environment, int error_descriptor) {
  constexpr size_t kPrefixLength = sizeof kPrefix - 1;
  Options result;
  uint32_t seen = 0;
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    // Every process pays for this loop, so other variables are not even measured.
    size_t same = 0;
    while (same < kPrefixLength && (*environment)[same] == kPrefix[same]) ++same;
    if (same == kPrefixLength) read_setting(*environment + same, result, seen, error_descriptor);
  }
  return result;
}

}  // namespace poolalloc
