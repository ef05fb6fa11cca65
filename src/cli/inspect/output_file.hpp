// The file for a profile. It is opened first, so that a wrong path costs no run, and changed last,
// so that a failed run costs no earlier profile.
#pragma once

#include <string>

#include "cli/inspect/descriptor.hpp"

namespace poolalloc::cli {

// All of it throws a Failure.
class OutputFile {
 public:
  // "-" is stdout.
  explicit OutputFile(std::string path);
  // A new file: STEM.EXTENSION, or if that is taken STEM.1.EXTENSION and so on.
  OutputFile(const std::string& stem, const std::string& extension);
  ~OutputFile();
  OutputFile(const OutputFile&) = delete;
  OutputFile& operator=(const OutputFile&) = delete;

  const std::string& path() const { return path_; }
  bool is_terminal() const { return isatty(file_.get()) != 0; }
  // Under any name.
  bool is_stdout() const;

  void write(const std::string& contents);

 private:
  bool create();
  [[noreturn]] void fail() const;

  std::string path_;
  Descriptor file_;
  bool unused_ = false;  // we created it, and have not filled it
};

}  // namespace poolalloc::cli
