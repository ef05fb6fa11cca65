#include "cli/support/output_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>
#include <climits>
#include <cstdio>
#include <cstring>
#include <optional>
#include <random>
#include <string_view>

#include "base/parse.hpp"
#include "cli/failure.hpp"
#include "cli/support/path_walk.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

std::optional<int> own_descriptor(std::string_view path) {
  if (path == "-" || path == "/dev/stdout") return STDOUT_FILENO;
  if (path == "/dev/stderr") return STDERR_FILENO;
  if (!take_prefix(path, "/dev/fd/") && !take_prefix(path, "/proc/self/fd/")) return {};
  const auto number = parse_number(path);
  return number && *number <= INT_MAX ? std::optional<int>(*number) : std::nullopt;
}

}  // namespace

OutputFile::OutputFile(std::string path, mode_t mode) : path_(std::move(path)), mode_(mode) {
  if (const auto number = own_descriptor(path_)) {
    stream_ = Descriptor(fcntl(*number, F_DUPFD_CLOEXEC, 0));
    if (!stream_) fail();
    return;
  }
  name_ = path_.substr(path_.rfind('/') + 1);
  folder_ = find_by_trusted_links(path_.substr(0, path_.size() - name_.size()));
  if (!folder_)
    fail(errno == ELOOP ? "it lies behind another user's link, or a loop of links" : "");
  check_what_is_there();
  if (stream_) return;
  std::string draft;
  create_draft(draft);
  unlinkat(folder_.get(), draft.c_str(), 0);
}

std::string OutputFile::free_name(const std::string& stem, const std::string& extension) {
  std::string name = stem + extension;
  struct stat status {};
  for (int attempt = 1; lstat(name.c_str(), &status) == 0; ++attempt) {
    name = stem + "." + std::to_string(attempt) + extension;
  }
  return name;
}

void OutputFile::check_what_is_there() {
  if (name_.empty()) fail(std::strerror(EISDIR));
  const Descriptor place(openat(folder_.get(), name_.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  if (!place && errno == ENOENT) return;
  struct stat status {};
  if (!place || fstat(place.get(), &status) != 0) fail();
  if (S_ISREG(status.st_mode)) return;
  if (S_ISDIR(status.st_mode)) fail(std::strerror(EISDIR));
  if (S_ISLNK(status.st_mode)) fail("it is a symbolic link; name the file itself");
  if (S_ISBLK(status.st_mode)) fail("it is a block device");
  if (status.st_uid != 0 && status.st_uid != geteuid()) {
    fail("it is another user's, and no regular file");
  }
  stream_ = Descriptor(open(place.path().c_str(), O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
  if (!stream_) fail(errno == ENXIO && S_ISFIFO(status.st_mode) ? "nobody reads that FIFO" : "");
  fcntl(stream_.get(), F_SETFL, 0);
}

Descriptor OutputFile::create_draft(std::string& name) const {
  std::random_device random;
  name = formatted(".poolalloc-%08x%08x", random(), random());
  Descriptor file(
      openat(folder_.get(), name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode_));
  if (!file) fail();
  return file;
}

bool OutputFile::is_stdout() const {
  struct stat ours {};
  struct stat standard {};
  return fstat(stream_.get(), &ours) == 0 && fstat(STDOUT_FILENO, &standard) == 0 &&
         ours.st_dev == standard.st_dev && ours.st_ino == standard.st_ino;
}

void OutputFile::write(const std::string& contents) const {
  if (stream_) {
    if (!stream_.write_all(contents)) fail();
    return;
  }
  std::string draft;
  if (!create_draft(draft).write_all(contents)) {
    const std::string cause = std::strerror(errno);
    unlinkat(folder_.get(), draft.c_str(), 0);
    fail(cause);
  }
  // As when the old file is a mount point, or another user's in /tmp.
  if (renameat(folder_.get(), draft.c_str(), folder_.get(), name_.c_str()) != 0) {
    const std::string cause = std::strerror(errno);
    fail(cause + "; the result is beside it, as " + draft);
  }
}

void OutputFile::fail(const std::string& cause) const {
  const std::string reason = cause.empty() ? std::strerror(errno) : cause;
  throw Failure(1, "cannot write '" + path_ + "': " + reason);
}

}  // namespace poolalloc::cli
