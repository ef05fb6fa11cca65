// A file for a result. It is checked first, so that a wrong path costs no run, and made last, so
// that a failed run costs no earlier result.
//
// Root may be writing into a folder that others control. So a new file is renamed into place, and
// nothing that is there already is written through, except a device or a FIFO of root's or ours.
#pragma once

#include <sys/types.h>

#include <string>

#include "cli/support/descriptor.hpp"

namespace poolalloc::cli {

// All of it throws a Failure.
class OutputFile {
 public:
  // "-" is stdout, and /dev/stdout, /dev/stderr and /dev/fd/N are this process's descriptors.
  OutputFile(std::string path, mode_t mode);

  // STEM.EXTENSION, or if that is taken STEM.1.EXTENSION and so on.
  static std::string free_name(const std::string& stem, const std::string& extension);

  const std::string& path() const { return path_; }
  bool is_terminal() const { return isatty(stream_.get()) != 0; }
  // Under any name.
  bool is_stdout() const;

  void write(const std::string& contents) const;

 private:
  void check_what_is_there();
  Descriptor create_draft(std::string& name) const;
  [[noreturn]] void fail(const std::string& cause = {}) const;

  std::string path_;
  mode_t mode_;
  Descriptor stream_;  // or else the next two
  Descriptor folder_;
  std::string name_;
};

}  // namespace poolalloc::cli
