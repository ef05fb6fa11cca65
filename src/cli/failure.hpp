// How a subcommand gives up: main prints "poolalloc SUBCOMMAND: MESSAGE" and exits with the status.
#pragma once

#include <stdexcept>
#include <string>

namespace poolalloc::cli {

inline constexpr int kWrongUsage = 2;  // main adds a pointer to --help
// As in env(1) and the shells.
inline constexpr int kCannotPrepare = 125;
inline constexpr int kCannotExecute = 126;
inline constexpr int kNotFound = 127;

class Failure : public std::runtime_error {
 public:
  Failure(int status, const std::string& message) : std::runtime_error(message), status_(status) {}
  int status() const { return status_; }

 private:
  int status_;
};

}  // namespace poolalloc::cli
