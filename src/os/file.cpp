// Rare code: see preload/rare_code.ld.
#include "os/file.hpp"

#include <cerrno>
#include <cstring>

#include "base/parse.hpp"
#include "base/system_call.hpp"

namespace poolalloc::os {

File::File(const char* path, int flags) {
  do {
    descriptor_ = static_cast<int>(
        system_call(SYS_openat, AT_FDCWD, path, flags | O_CLOEXEC | O_NOCTTY, 0666));
  } while (descriptor_ == -EINTR);
}

File::~File() {
  if (descriptor_ >= 0) system_call(SYS_close, descriptor_);
}

size_t File::read(std::span<char> buffer) const {
  size_t used = 0;
  while (descriptor_ >= 0 && used < buffer.size()) {
    const long count = system_call(SYS_read, descriptor_, &buffer[used], buffer.size() - used);
    if (count == -EINTR) continue;
    if (count <= 0) break;
    used += count;
  }
  return used;
}

std::string_view read_file(const char* path, std::span<char> buffer) {
  return {buffer.data(), File(path).read(buffer)};
}

bool LineReader::next(std::string_view& line) {
  bool too_long = false;
  for (;;) {
    if (unread_.find('\n') != std::string_view::npos) {
      line = take_field(unread_, '\n');
      if (!too_long) return true;
      too_long = false;
      continue;
    }
    if (unread_.size() == buffer_.size()) {
      too_long = true;
      unread_ = {};
    }
    const size_t kept = unread_.size();
    if (kept != 0) std::memmove(buffer_.data(), unread_.data(), kept);
    const size_t added = file_.read(buffer_.subspan(kept));
    unread_ = {buffer_.data(), kept + added};
    if (added == 0) {
      line = take(unread_, kept);
      return kept != 0 && !too_long;
    }
  }
}

}  // namespace poolalloc::os
