#include "cli/inspect/output_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstring>
#include <string_view>

#include "cli/failure.hpp"

namespace poolalloc::cli {

OutputFile::OutputFile(std::string path) : path_(std::move(path)) {
  if (path_ == "-") {
    file_ = Descriptor(dup(STDOUT_FILENO));
  } else if (!create()) {
    file_ = Descriptor(open(path_.c_str(), O_WRONLY | O_CLOEXEC | O_NOCTTY));
  }
  if (!file_) fail();
}

OutputFile::OutputFile(const std::string& stem, const std::string& extension)
    : path_(stem + extension) {
  for (int attempt = 1; !create(); ++attempt) {
    path_ = stem + "." + std::to_string(attempt) + extension;
  }
}

OutputFile::~OutputFile() {
  if (unused_) unlink(path_.c_str());
}

bool OutputFile::is_stdout() const {
  struct stat ours {};
  struct stat standard {};
  return fstat(file_.get(), &ours) == 0 && fstat(STDOUT_FILENO, &standard) == 0 &&
         ours.st_dev == standard.st_dev && ours.st_ino == standard.st_ino;
}

void OutputFile::write(const std::string& contents) {
  // EINVAL is for what is no regular file.
  if (!is_stdout() && ftruncate(file_.get(), 0) != 0 && errno != EINVAL) fail();
  for (std::string_view rest = contents; !rest.empty();) {
    const ssize_t count = ::write(file_.get(), rest.data(), rest.size());
    if (count < 0) fail();
    rest.remove_prefix(count);
  }
  unused_ = false;
}

// False if it exists.
bool OutputFile::create() {
  file_ = Descriptor(open(path_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666));
  if (!file_ && errno != EEXIST) fail();
  return unused_ = static_cast<bool>(file_);
}

void OutputFile::fail() const {
  const std::string cause = std::strerror(errno);
  throw Failure(1, "cannot write '" + path_ + "': " + cause);
}

}  // namespace poolalloc::cli
