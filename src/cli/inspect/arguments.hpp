// The command line of a subcommand that takes a process id.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <initializer_list>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>

namespace poolalloc::cli {

// All of it throws a Failure for wrong usage.
class Arguments {
 public:
  // Options may come before and after the id. A value is the next word, or follows an equals sign.
  Arguments(std::span<char* const> words, std::initializer_list<std::string_view> switches,
            std::initializer_list<std::string_view> with_value = {});

  bool wants_help() const { return has("--help") || has("-h"); }
  pid_t pid() const;

  bool has(const std::string& option) const { return options_.contains(option); }
  std::optional<std::string> value(const std::string& option) const;
  std::optional<double> seconds(const std::string& option) const;
  std::optional<uint64_t> count(const std::string& option) const;

 private:
  std::optional<std::string> pid_;
  std::map<std::string, std::string> options_;
};

}  // namespace poolalloc::cli
