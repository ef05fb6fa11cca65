// /proc/self/cgroup names our group by its path in a hierarchy. /proc/self/mountinfo says which
// part of that hierarchy is mounted where: on a host all of it, in a container often only the
// container's group. Both are relative to our cgroup namespace, so the group's folder is the mount
// point plus what remains of the group's path after the mount's root.
#include "os/cgroup.hpp"

#include <climits>
#include <string_view>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "os/file.hpp"
#include "os/memory.hpp"

namespace poolalloc::os {
namespace {

using std::string_view;

// Version 1 writes "no limit" as the highest multiple of the page size below 2^63.
constexpr size_t kUnlimited = size_t{1} << 62;

class Path {
 public:
  string_view view() const { return {text_, length_}; }
  void shorten(size_t length) { length_ = length; }

  // Each of these returns false if the path would become too long.
  bool assign(string_view text) {
    length_ = 0;
    return append(text);
  }

  bool append(string_view text) {
    if (text.size() >= sizeof text_ - length_) return false;
    for (const char c : text) text_[length_++] = c;
    return true;
  }

  // mountinfo writes spaces, tabs, newlines and backslashes as \ooo.
  bool append_escaped(string_view text) {
    while (append(take_field(text, '\\'))) {
      if (text.empty()) return true;
      const auto c = static_cast<char>(parse_number(take(text, 3), 8).value_or(0));
      if (c == '\0' || !append({&c, 1})) break;
    }
    return false;
  }

  // The path of a file in this folder, valid until the next call; "" if it is too long.
  const char* file(string_view name) {
    const size_t folder = length_;
    if (!append(name)) return "";
    text_[length_] = '\0';
    length_ = folder;
    return text_;
  }

 private:
  size_t length_;
  char text_[PATH_MAX];
};

// Lives in a zeroed mapping: it is too much for the stack of a thread that merely called malloc.
struct Search {
  string_view root;
  bool version1;
  bool answered;
  size_t limit;
  Path group;
  Path folder;
  char mount_line[2 * PATH_MAX];
  char line[PATH_MAX];
};

bool lists_memory(string_view list) {
  while (!list.empty()) {
    if (take_field(list, ',') == "memory") return true;
  }
  return false;
}

string_view without_final_slash(string_view path) {
  if (path.ends_with('/')) path.remove_suffix(1);
  return path;
}

// Lines are ID:CONTROLLERS:PATH. A controller serves one hierarchy only, so on a system with both
// versions a line that names it overrules the unified hierarchy's.
bool find_group(Search& search, string_view own_folder) {
  if (!search.folder.assign(search.root) || !search.folder.append(own_folder)) return false;
  LineReader lines(search.folder.file("/cgroup"), search.line);
  bool found = false;
  for (string_view line; !search.version1 && lines.next(line);) {
    const string_view id = take_field(line, ':');
    const string_view controllers = take_field(line, ':');
    search.version1 = lists_memory(controllers);
    if (search.version1 || (id == "0" && controllers.empty())) {
      found = line.starts_with('/') && search.group.assign(without_final_slash(line));
    }
  }
  return found;
}

// Lowers the limit to the number after `label` in a file of the current folder. "max" is no number.
void read_limit(Search& search, string_view name, string_view label = "") {
  LineReader lines(search.folder.file(name), search.line);
  for (string_view line; lines.next(line);) {
    if (!take_prefix(line, label)) continue;
    search.answered = true;
    const uint64_t limit = parse_number(trim(line)).value_or(0);
    if (limit != 0) search.limit = std::min(search.limit, limit);
    return;
  }
}

// Reads the limits from our group up to the mount point, if our group lies under the mount's root.
void search_mount(Search& search, string_view mount_root, string_view mount_point) {
  Path& folder = search.folder;
  folder.shorten(0);
  string_view below = search.group.view();
  if (!folder.append_escaped(without_final_slash(mount_root))) return;
  if (!take_prefix(below, folder.view()) || !(below.empty() || below.starts_with('/'))) return;
  // A process that was moved out of its cgroup namespace sees its group as /../name.
  if (string_view rest = below; take_prefix(rest, "/..") && take_field(rest, '/').empty()) return;

  if (!folder.assign(search.root) || !folder.append_escaped(mount_point)) return;
  const size_t top = folder.view().size();
  if (!folder.append(below)) return;
  // This one includes ancestors above the mount's root, which a container cannot see.
  if (search.version1) read_limit(search, "/memory.stat", "hierarchical_memory_limit ");
  for (;; folder.shorten(folder.view().rfind('/'))) {
    if (search.version1) {
      read_limit(search, "/memory.limit_in_bytes");
    } else {
      read_limit(search, "/memory.max");
      read_limit(search, "/memory.high");
    }
    if (folder.view().size() == top) return;
  }
}

// Lines are: ID PARENT DEVICE ROOT MOUNT_POINT OPTIONS [TAG...] - TYPE SOURCE SUPER_OPTIONS
void search_mounts(Search& search) {
  LineReader lines(search.folder.file("/mountinfo"), search.mount_line);
  for (string_view line; lines.next(line);) {
    for (int field = 0; field < 3; ++field) take_field(line, ' ');
    const string_view mount_root = take_field(line, ' ');
    const string_view mount_point = take_field(line, ' ');
    while (!line.empty() && take_field(line, ' ') != "-") {
    }
    const string_view type = take_field(line, ' ');
    take_field(line, ' ');
    if (search.version1 ? type == "cgroup" && lists_memory(line) : type == "cgroup2") {
      search_mount(search, mount_root, mount_point);
    }
  }
}

}  // namespace

size_t cgroup_memory_limit(const char* root, size_t unreadable) {
  const size_t bytes = align_up(sizeof(Search), page_size());
  auto* search = pointer_to<Search>(map(bytes));
  if (search == nullptr) return unreadable;
  search->root = root;
  search->limit = kUnlimited;
  // The second describes the main thread, which may have ended. Not every sandbox has the first.
  if (find_group(*search, "/proc/thread-self") || find_group(*search, "/proc/self")) {
    search_mounts(*search);
  }
  const size_t limit = search->answered ? search->limit : unreadable;
  unmap(address_of(search), bytes);
  return limit == kUnlimited ? 0 : limit;
}

}  // namespace poolalloc::os
