// The memory limits of the process's control group, and what counts against them. Nothing here
// takes a lock, allocates, changes errno or needs libc to know the thread.
#pragma once

#include <cstddef>
#include <optional>
#include <string_view>

namespace poolalloc::os {

// All zero if neither the group nor an ancestor has a limit.
struct CgroupMemory {
  // Of the level that has the least room. `held` is what all of its processes are charged, less
  // what the kernel can simply drop: clean page cache and reclaimable slab. It may pass `limit`.
  // Version 1 does not tell slab apart, so there all kernel memory counts.
  size_t limit = 0;
  size_t held = 0;
  // Of any level. Unlike `limit`, it changes only when somebody sets it.
  size_t lowest_limit = 0;

  size_t room() const { return limit > held ? limit - held : 0; }
};

// A path that is short enough for the stack of a thread that merely called malloc.
class CgroupPath {
 public:
  static constexpr size_t kCapacity = 1024;

  std::string_view view() const { return {text_, length_}; }
  void shorten(size_t length) { length_ = length; }

  // Each of these returns false if the path would become too long.
  bool assign(std::string_view text);
  bool append(std::string_view text);
  bool append_escaped(std::string_view text);

  // The path of a file in this folder, valid until the next call; "" if it is too long.
  const char* file(std::string_view name);

 private:
  size_t length_ = 0;
  char text_[kCapacity] = {};
};

// Where the hierarchy with the memory controller is mounted. May be constinit.
class Cgroup {
 public:
  // Parses the mount table, which can be of any length. Returns whether a mount shows our group.
  // `root` is put before every path, so that tests can supply a /proc and a /sys of their own; it
  // must outlive this object. No other call may run at the same time.
  bool find(const char* root = "");
  // The same without the mount table, for about the cost of a reading. It looks only under
  // /sys/fs/cgroup, and fails unless a file there tells.
  bool find_in_usual_place(const char* root = "");
  bool found() const { return found_; }

  // Opens /proc/self/cgroup, so that it follows a process that is moved, and at most four small
  // files for each level from our group up to the mount. Takes 3 KiB of stack, and writes to
  // nothing else. Returns nothing if no file tells.
  std::optional<CgroupMemory> read() const;

  // Those in our own group, counted up to `most`; 0 if no file tells.
  size_t count_processes(size_t most) const;

 private:
  class Walk;
  struct Search;

  bool enter(Walk& walk) const;

  std::string_view root_;
  bool found_ = false;
  bool version1_ = false;
  CgroupPath mount_root_;   // the part of the hierarchy that is mounted
  CgroupPath mount_point_;  // with root_
};

}  // namespace poolalloc::os
