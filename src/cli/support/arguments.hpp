// The command line of a subcommand that takes process ids.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <initializer_list>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace poolalloc::cli {

// The value of an option. Throws a Failure for wrong usage.
double parse_seconds(const std::string& option, const std::string& text, double least = 0.01);

// All of it throws a Failure for wrong usage.
class Arguments {
 public:
  // Options may come before and after the ids. A value is the next word, or follows an equals sign.
  Arguments(std::span<char* const> words, std::initializer_list<std::string_view> switches,
            std::initializer_list<std::string_view> with_value = {});

  bool wants_help() const { return has("--help") || has("-h"); }
  std::vector<pid_t> pids() const;
  pid_t pid() const;  // the only one

  bool has(const std::string& option) const { return options_.contains(option); }
  std::optional<std::string> value(const std::string& option) const;
  std::optional<double> seconds(const std::string& option) const;
  std::optional<uint64_t> count(const std::string& option) const;

 private:
  std::vector<std::string> pids_;
  std::map<std::string, std::string> options_;
};

}  // namespace poolalloc::cli
