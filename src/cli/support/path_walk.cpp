#include "cli/support/path_walk.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <cerrno>
#include <climits>
#include <vector>

namespace poolalloc::cli {
namespace {

// The kernel's bound on links, and one on the names of a path with its links filled in.
constexpr int kMostLinks = 40;
constexpr int kMostNames = 512;

Descriptor open_place(int folder, const char* name, int flags = 0) {
  return Descriptor(openat(folder, name, O_PATH | O_CLOEXEC | flags));
}

Descriptor refuse(int error) {
  errno = error;
  return Descriptor();
}

// The text of /proc/PID/root and its like does not say where they lead.
bool is_in_proc(const Descriptor& link) {
  struct statfs system {};
  return fstatfs(link.get(), &system) == 0 && system.f_type == PROC_SUPER_MAGIC;
}

Descriptor walk(Descriptor start, std::string rest, bool confined) {
  std::vector<Descriptor> trail;  // from the start down to where we are
  trail.push_back(std::move(start));
  for (int names = 0, links = 0; !rest.empty() && trail.back(); ++names) {
    if (names == kMostNames) return refuse(ENAMETOOLONG);
    if (rest[0] == '/') {
      trail.resize(1);
      if (!confined) trail[0] = open_place(AT_FDCWD, "/");
    }
    const std::string name = rest.substr(0, rest.find('/'));
    rest.erase(0, rest.find_first_not_of('/', name.size()));
    if (name.empty() || name == ".") continue;
    if (name == ".." && confined) {
      if (trail.size() > 1) trail.pop_back();
      continue;
    }
    Descriptor next = open_place(trail.back().get(), name.c_str(), O_NOFOLLOW);
    struct stat status {};
    if (!next || fstat(next.get(), &status) != 0) return refuse(errno);
    if (!S_ISLNK(status.st_mode)) {
      trail.push_back(std::move(next));
      continue;
    }
    const bool trusted = status.st_uid == 0 || status.st_uid == geteuid();
    if (++links > kMostLinks || (!confined && !trusted)) return refuse(ELOOP);
    if (!confined && is_in_proc(next)) {
      trail.push_back(open_place(trail.back().get(), name.c_str()));
      continue;
    }
    char target[PATH_MAX];
    const ssize_t length = readlinkat(next.get(), "", target, sizeof target);
    if (length <= 0) return refuse(ENOENT);
    rest.insert(0, std::string(target, length) + "/");
  }
  return std::move(trail.back());
}

}  // namespace

Descriptor find_beneath(int root, const std::string& path) {
  return walk(open_place(root, "."), path, true);
}

Descriptor find_by_trusted_links(const std::string& path) {
  return walk(open_place(AT_FDCWD, path.starts_with('/') ? "/" : "."), path, false);
}

}  // namespace poolalloc::cli
