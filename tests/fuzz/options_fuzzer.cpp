// The input is an environment: strings separated by NULs. Those that start with '$' get the prefix
// POOLALLOC_ in its place.
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <string>
#include <vector>

#include "base/options.hpp"
#include "base/parse.hpp"
#include "require.hpp"

namespace poolalloc {
namespace {

// Also returns what the parser printed.
Options parse(const char* const* environment, std::string& errors) {
  static const int log = memfd_create("errors", 0);
  lseek(log, 0, SEEK_SET);
  const Options result = parse_options(environment, log);
  errors.resize(lseek(log, 0, SEEK_CUR));
  require(pread(log, errors.data(), errors.size(), 0) >= 0, "the log can be read");
  return result;
}

bool is_default(const Options& o) {
  const Options d;
  return o.stats == d.stats && o.thread == d.thread && o.huge_pages == d.huge_pages &&
         o.topology == d.topology && o.check == d.check && o.epoch_ms == d.epoch_ms &&
         o.memory_limit == d.memory_limit && o.profile == d.profile;
}

// The same size by other means.
long double size_by_strtold(const char* text) {
  char* rest = nullptr;
  const long double number = std::strtold(text, &rest);
  const std::string_view unit = trim(rest);
  const size_t index = unit.empty() ? 0 : std::string_view("kmgt").find(unit[0] | 0x20) + 1;
  return std::ldexp(number, 10 * static_cast<int>(index));
}

void check_alone(const std::string& variable) {
  const char* environment[] = {variable.c_str(), nullptr};
  std::string errors;
  const Options result = parse(environment, errors);
  if (!variable.starts_with("POOLALLOC_")) {
    require(errors.empty() && is_default(result), "other variables have no effect");
  } else if (!errors.empty()) {
    require(errors.starts_with("poolalloc: ") && errors.find('\n') == errors.size() - 1 &&
                errors.size() < 400,
            "a mistake gets one short line");
    const bool warning = errors.starts_with("poolalloc: POOLALLOC_MEMORY_LIMIT=");
    require(warning ? result.memory_limit > 0U : is_default(result),
            "after a mistake the default applies");
  } else if (result.memory_limit.value_or(0) != 0) {
    const long double expected = size_by_strtold(std::strchr(variable.c_str(), '=') + 1);
    require(std::fabs(expected - *result.memory_limit) <= 2, "a size has its value");
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  std::vector<std::string> variables;
  for (std::string_view input(data, size); !input.empty();) {
    std::string_view text = take_field(input, '\0');
    variables.emplace_back(take_prefix(text, "$") ? "POOLALLOC_" : "").append(text);
  }
  std::vector<const char*> environment;
  for (const std::string& variable : variables) {
    check_alone(variable);
    environment.push_back(variable.c_str());
  }
  environment.push_back(nullptr);
  std::string errors;
  const Options result = parse(environment.data(), errors);
  require(result.epoch_ms >= 1 && result.epoch_ms <= 3'600'000, "the epoch is in range");
  require(result.profile == nullptr || *result.profile != '\0', "a path is not empty");
  return 0;
}

}  // namespace poolalloc
