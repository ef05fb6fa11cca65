#include "cli/support/arguments.hpp"

#include <algorithm>
#include <climits>
#include <cstdlib>

#include "base/parse.hpp"
#include "cli/failure.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {

double parse_seconds(const std::string& option, const std::string& text, double least) {
  char* end = nullptr;
  const double number = std::strtod(text.c_str(), &end);
  if (*end == '\0' && number >= least && number <= 1e6) return number;
  throw Failure(kWrongUsage, formatted("%s takes seconds from %g to 1000000, not '%s'",
                                       option.c_str(), least, text.c_str()));
}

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
    } else {
      pids_.push_back(word);
    }
  }
}

std::vector<pid_t> Arguments::pids() const {
  std::vector<pid_t> pids;
  for (const std::string& word : pids_) {
    const uint64_t number = parse_number(word).value_or(0);
    if (number == 0 || number > INT_MAX) {
      throw Failure(kWrongUsage, "'" + word + "' is not a process id; pidof finds one by name");
    }
    pids.push_back(static_cast<pid_t>(number));
  }
  return pids;
}

pid_t Arguments::pid() const {
  if (pids_.empty()) throw Failure(kWrongUsage, "needs a process id");
  if (pids_.size() > 1) {
    throw Failure(kWrongUsage,
                  "takes one process id, but got '" + pids_[0] + "' and '" + pids_[1] + "'");
  }
  return pids()[0];
}

std::optional<std::string> Arguments::value(const std::string& option) const {
  const auto found = options_.find(option);
  return found != options_.end() ? std::optional(found->second) : std::nullopt;
}

std::optional<double> Arguments::seconds(const std::string& option) const {
  const auto text = value(option);
  return text ? std::optional(parse_seconds(option, *text)) : std::nullopt;
}

std::optional<uint64_t> Arguments::count(const std::string& option) const {
  const auto text = value(option);
  if (!text) return {};
  if (const uint64_t number = parse_number(*text).value_or(0)) return number;
  throw Failure(kWrongUsage, option + " takes a whole number above 0, not '" + *text + "'");
}

}  // namespace poolalloc::cli
