#include "cli/inspect/arguments.hpp"

#include <algorithm>
#include <climits>
#include <cstdlib>

#include "base/parse.hpp"
#include "cli/failure.hpp"

namespace poolalloc::cli {

Arguments::Arguments(std::span<char* const> words, std::initializer_list<std::string_view> switches,
                     std::initializer_list<std::string_view> with_value) {
  for (size_t index = 0; index < words.size(); ++index) {
    const std::string word = words[index];
    const std::string name = word.substr(0, word.find('='));
    if (word == "-h" || word == "--help" || std::ranges::count(switches, word) != 0) {
      options_[word];
    } else if (std::ranges::count(with_value, name) != 0) {
      std::string& value = options_[name];
      if (name != word) {
        value = word.substr(name.size() + 1);
      } else if (++index < words.size()) {
        value = words[index];
      }
      if (value.empty() || value.starts_with("--")) {
        throw Failure(kWrongUsage, name + " needs a value");
      }
    } else if (word.starts_with('-')) {
      throw Failure(kWrongUsage, "unknown option '" + word + "'");
    } else if (pid_) {
      throw Failure(kWrongUsage,
                    "takes one process id, but got '" + *pid_ + "' and '" + word + "'");
    } else {
      pid_ = word;
    }
  }
}

pid_t Arguments::pid() const {
  if (!pid_) throw Failure(kWrongUsage, "needs a process id");
  const uint64_t number = parse_number(*pid_).value_or(0);
  if (number == 0 || number > INT_MAX) {
    throw Failure(kWrongUsage, "'" + *pid_ + "' is not a process id; pidof finds one by name");
  }
  return static_cast<pid_t>(number);
}

std::optional<std::string> Arguments::value(const std::string& option) const {
  const auto found = options_.find(option);
  return found != options_.end() ? std::optional(found->second) : std::nullopt;
}

std::optional<double> Arguments::seconds(const std::string& option) const {
  const auto text = value(option);
  if (!text) return {};
  char* end = nullptr;
  const double number = std::strtod(text->c_str(), &end);
  if (*end == '\0' && number >= 0.01 && number <= 1e6) return number;
  throw Failure(kWrongUsage, option + " takes seconds from 0.01 to 1000000, not '" + *text + "'");
}

std::optional<uint64_t> Arguments::count(const std::string& option) const {
  const auto text = value(option);
  if (!text) return {};
  if (const uint64_t number = parse_number(*text).value_or(0)) return number;
  throw Failure(kWrongUsage, option + " takes a whole number above 0, not '" + *text + "'");
}

}  // namespace poolalloc::cli
