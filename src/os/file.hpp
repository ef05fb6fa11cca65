// Files, without allocating and without changing errno.
#pragma once

#include <fcntl.h>

#include <cstddef>
#include <span>
#include <string_view>

#include "base/confinement.hpp"

namespace poolalloc::os {

// An open descriptor, closed on destruction and on exec.
class File {
 public:
  explicit File(const char* path, int flags = O_RDONLY);
  ~File();
  File(const File&) = delete;
  File& operator=(const File&) = delete;

  // 0, or the errno value with which opening failed.
  int error() const { return descriptor_ < 0 ? -descriptor_ : 0; }
  int descriptor() const { return descriptor_; }

  // Fills `buffer` unless the file ends or fails first. Returns the bytes read.
  size_t read(std::span<char> buffer) const;

 private:
  Permit permit_;  // so that what was opened can be closed
  int descriptor_;
};

// As much of a file as fits in `buffer`. Empty if it cannot be read.
std::string_view read_file(const char* path, std::span<char> buffer);

// The lines of a file of any length. Skips those that do not fit in the buffer.
class LineReader {
 public:
  LineReader(const char* path, std::span<char> buffer) : file_(path), buffer_(buffer) {}

  // Sets `line`, without its newline and valid until the next call. Returns false at the end.
  bool next(std::string_view& line);

 private:
  File file_;
  std::span<char> buffer_;
  std::string_view unread_;  // within buffer_
};

}  // namespace poolalloc::os
