// A file without a name, which leaves nothing behind however the process ends.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <string>

#include "cli/failure.hpp"

namespace poolalloc::cli {

class MemoryFile {
 public:
  MemoryFile() : descriptor_(memfd_create("poolalloc", MFD_CLOEXEC)) {
    if (descriptor_ < 0) {
      throw Failure(kCannotPrepare, std::string("memfd_create: ") + std::strerror(errno));
    }
  }
  ~MemoryFile() { close(descriptor_); }
  MemoryFile(const MemoryFile&) = delete;
  MemoryFile& operator=(const MemoryFile&) = delete;

  int descriptor() const { return descriptor_; }

  // For a log that could otherwise fill the machine. The rest then reads as zeros.
  void forget_all_but_the_end() const {
    constexpr off_t kKept = 64 << 10;
    // Not our offset, which stays behind if the writer has opened /dev/stdout anew.
    struct stat status {};
    if (fstat(descriptor_, &status) != 0 || status.st_size <= kKept) return;
    fallocate(descriptor_, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, status.st_size - kKept);
  }

  // The last `most` bytes.
  std::string read(size_t most = std::string::npos) const {
    const auto size = static_cast<size_t>(std::max<off_t>(lseek(descriptor_, 0, SEEK_END), 0));
    std::string text(std::min(size, most), '\0');
    const ssize_t count =
        pread(descriptor_, text.data(), text.size(), static_cast<off_t>(size - text.size()));
    text.resize(std::max<ssize_t>(count, 0));
    return text;
  }

 private:
  int descriptor_;
};

}  // namespace poolalloc::cli
