#include "cli/inspect/names/target_files.hpp"

#include <elf.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cinttypes>
#include <climits>
#include <cstring>

#include "cli/support/path_walk.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

// Their files pass for regular ones, but reading them may block, or take what is read away.
constexpr uint32_t kKernelFileSystems[] = {PROC_SUPER_MAGIC, SYSFS_MAGIC, DEBUGFS_MAGIC,
                                           TRACEFS_MAGIC};

Descriptor find(const std::string& path) {
  return Descriptor(open(path.c_str(), O_PATH | O_CLOEXEC));
}

// The child that parses them can ask for any path, so it must not get /etc/shadow for the asking.
Descriptor open_elf(const Descriptor& place) {
  struct stat status {};
  struct statfs system {};
  if (!place || fstat(place.get(), &status) != 0 || !S_ISREG(status.st_mode) ||
      fstatfs(place.get(), &system) != 0 ||
      std::ranges::count(kKernelFileSystems, static_cast<uint32_t>(system.f_type)) != 0) {
    return {};
  }
  // Without O_NONBLOCK, the holder of a lease on the file could keep us waiting.
  Descriptor file(open(place.path().c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  char magic[SELFMAG] = {};
  if (pread(file.get(), magic, SELFMAG, 0) != SELFMAG || std::memcmp(magic, ELFMAG, SELFMAG) != 0) {
    return {};
  }
  return file;
}

bool has_inode(const Descriptor& file, uint64_t inode) {
  struct stat status {};
  return fstat(file.get(), &status) == 0 && status.st_ino == inode;
}

}  // namespace

TargetFiles::TargetFiles(const Process& process)
    : process_(process), root_(find(process.folder() + "/root")) {
  char path[PATH_MAX];
  const ssize_t length = readlink(root_.path().c_str(), path, sizeof path);
  if (length > 1) root_path_.assign(path, length);
}

std::string TargetFiles::path_inside(const std::string& path) const {
  return path.starts_with(root_path_ + "/") ? path.substr(root_path_.size()) : path;
}

// The kernel's two links lead to what is mapped, and to nothing else. The first needs privilege.
Descriptor TargetFiles::open_module(const Module& module) const {
  const Mapping& mapping = module.first;
  const std::string folder = process_.folder();
  const std::string range = formatted("%" PRIx64 "-%" PRIx64, mapping.start, mapping.end);
  if (Descriptor file = open_elf(find(folder + "/map_files/" + range))) return file;
  if (Descriptor file = open_elf(find(folder + "/exe")); has_inode(file, mapping.inode))
    return file;
  Descriptor file = open(path_inside(mapping.path));
  // A build id is checked when the file is parsed.
  return !module.build_id.empty() || has_inode(file, mapping.inode) ? std::move(file)
                                                                    : Descriptor();
}

Descriptor TargetFiles::open(const std::string& path) const {
  return open_elf(find_beneath(root_.get(), path));
}

Descriptor TargetFiles::open_debug_file(const std::string& build_id) const {
  if (build_id.size() < 4 || build_id.find_first_not_of("0123456789abcdef") != std::string::npos) {
    return {};
  }
  const std::string path =
      "/usr/lib/debug/.build-id/" + build_id.substr(0, 2) + "/" + build_id.substr(2) + ".debug";
  Descriptor file = open(path);
  return file ? std::move(file) : open_elf(find(path));
}

}  // namespace poolalloc::cli
