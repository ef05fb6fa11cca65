// /proc/self/cgroup names our group by its path in a hierarchy. /proc/self/mountinfo says which
// part of that hierarchy is mounted where: on a host all of it, in a container often only the
// container's group. Both are relative to our cgroup namespace, so the group's folder is the mount
// point plus what remains of the group's path after the mount's root.
// Rare code: see preload/rare_code.ld.
#include "os/cgroup.hpp"

#include <new>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "os/file.hpp"
#include "os/memory.hpp"

namespace poolalloc::os {
namespace {

using std::string_view;

// Version 1 writes "no limit" as the highest multiple of the page size below 2^63.
constexpr size_t kUnlimited = size_t{1} << 62;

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

// A process that was moved out of its cgroup namespace sees its group as /../name.
bool is_outside(string_view group) {
  return take_prefix(group, "/..") && take_field(group, '/').empty();
}

// The second describes the main thread, which may have ended. Not every sandbox has the first.
constexpr string_view kOwnFolders[] = {"/proc/thread-self", "/proc/self"};

}  // namespace

// One walk from our group's folder up to the mount point.
class Cgroup::Walk {
 public:
  // Notes our group's place in the hierarchy, and returns our folder in /proc, or "".
  // Lines are ID:CONTROLLERS:PATH. A controller serves one hierarchy only, so on a system with both
  // versions a line that names it overrules the unified hierarchy's.
  string_view name_group(string_view root) {
    for (const string_view own_folder : kOwnFolders) {
      if (!path_.assign(root) || !path_.append(own_folder)) break;
      LineReader lines(path_.file("/cgroup"), buffer_);
      bool named = false;
      version1_ = false;
      for (string_view line; !version1_ && lines.next(line);) {
        const string_view id = take_field(line, ':');
        const string_view controllers = take_field(line, ':');
        version1_ = lists_memory(controllers);
        if (version1_ || (id == "0" && controllers.empty())) {
          named = line.starts_with('/') && path_.assign(without_final_slash(line));
        }
      }
      if (named) return own_folder;
    }
    return {};
  }

  bool version1() const { return version1_; }
  string_view group() const { return path_.view(); }  // until enter

  // After name_group: goes to the group's folder, if the group lies under the mount's root.
  bool enter(string_view mount_root, string_view mount_point) {
    string_view below = path_.view();
    if (!take_prefix(below, mount_root) || !(below.empty() || below.starts_with('/'))) return false;
    if (is_outside(below)) return false;
    std::copy(below.begin(), below.end(), buffer_);
    top_ = mount_point.size();
    return path_.assign(mount_point) && path_.append({buffer_, below.size()});
  }

  // These two come after enter.
  size_t count_processes(size_t most) {
    LineReader lines(path_.file("/cgroup.procs"), buffer_);
    size_t count = 0;
    for (string_view line; count < most && lines.next(line);) ++count;
    return count;
  }

  std::optional<CgroupMemory> climb() {
    // This one includes ancestors above the mount's root, which a container cannot see.
    const size_t inherited =
        version1_ ? limit_in("/memory.stat", "hierarchical_memory_limit ") : kUnlimited;
    for (;; path_.shorten(path_.view().rfind('/'))) {
      size_t limit = limit_in(version1_ ? "/memory.limit_in_bytes" : "/memory.max");
      if (!version1_) limit = std::min(limit, limit_in("/memory.high"));
      const bool is_top = path_.view().size() == top_;
      // A hidden ancestor holds at least what the highest visible one does.
      if (is_top && inherited < lowest_limit_) limit = std::min(limit, inherited);
      if (limit != kUnlimited) weigh(limit);
      if (is_top) break;
    }
    return answered_ ? std::optional(tightest_) : std::nullopt;
  }

 private:
  // What follows `label` on the first line that has it, until the next file is read.
  std::optional<string_view> value_in(string_view name, string_view label = "") {
    LineReader lines(path_.file(name), buffer_);
    for (string_view line; lines.next(line);) {
      if (take_prefix(line, label)) return trim(line);
    }
    return {};
  }

  static size_t bytes_in(string_view text) {
    return std::min<uint64_t>(parse_number(text).value_or(0), kUnlimited);
  }

  // "max" is no number.
  size_t limit_in(string_view name, string_view label = "") {
    const auto value = value_in(name, label);
    answered_ |= value.has_value();
    const size_t limit = bytes_in(value.value_or(""));
    return limit != 0 ? limit : kUnlimited;
  }

  // Unlike "file" and "cache", the lists of file pages leave out shared memory and locked pages.
  size_t droppable_bytes() {
    size_t active = 0;
    size_t inactive = 0;
    size_t dirty = 0;
    size_t writeback = 0;
    size_t slab = 0;
    LineReader lines(path_.file("/memory.stat"), buffer_);
    for (string_view line; lines.next(line);) {
      // Without the prefix, version 1 leaves out the groups below.
      if (version1_ && !take_prefix(line, "total_")) continue;
      const string_view name = take_field(line, ' ');
      if (name == "active_file") active = bytes_in(line);
      if (name == "inactive_file") inactive = bytes_in(line);
      if (name == (version1_ ? "dirty" : "file_dirty")) dirty = bytes_in(line);
      if (name == (version1_ ? "writeback" : "file_writeback")) writeback = bytes_in(line);
      if (name == "slab_reclaimable") slab = bytes_in(line);
    }
    return active + inactive - std::min(active + inactive, dirty + writeback) + slab;
  }

  void weigh(size_t limit) {
    lowest_limit_ = std::min(lowest_limit_, limit);
    tightest_.lowest_limit = lowest_limit_;
    const string_view usage = version1_ ? "/memory.usage_in_bytes" : "/memory.current";
    CgroupMemory level{limit, bytes_in(value_in(usage).value_or("")), lowest_limit_};
    const auto is_tighter = [&] { return tightest_.limit == 0 || level.room() < tightest_.room(); };
    // To write memory.stat the kernel sums over every group below, so we ask only if it can matter.
    if (!is_tighter()) return;
    if (level.held != 0) level.held -= std::min(level.held, droppable_bytes());
    if (is_tighter()) tightest_ = level;
  }

  bool version1_ = false;
  bool answered_ = false;
  size_t top_ = 0;  // the length of the mount point
  size_t lowest_limit_ = kUnlimited;
  CgroupMemory tightest_;
  CgroupPath path_;
  char buffer_[CgroupPath::kCapacity];
};

bool CgroupPath::assign(string_view text) {
  length_ = 0;
  return append(text);
}

bool CgroupPath::append(string_view text) {
  if (text.size() >= sizeof text_ - length_) return false;
  for (const char c : text) text_[length_++] = c;
  return true;
}

// mountinfo writes spaces, tabs, newlines and backslashes as \ooo.
bool CgroupPath::append_escaped(string_view text) {
  while (append(take_field(text, '\\'))) {
    if (text.empty()) return true;
    const auto c = static_cast<char>(parse_number(take(text, 3), 8).value_or(0));
    if (c == '\0' || !append({&c, 1})) break;
  }
  return false;
}

const char* CgroupPath::file(string_view name) {
  const size_t folder = length_;
  if (!append(name)) return "";
  text_[length_] = '\0';
  length_ = folder;
  return text_;
}

// Lives in a mapping: it is too much for the stack.
struct Cgroup::Search {
  // Lines are: ID PARENT DEVICE ROOT MOUNT_POINT OPTIONS [TAG...] - TYPE SOURCE SUPER_OPTIONS
  void run(Cgroup& best) {
    const string_view own_folder = start.name_group(best.root_);
    if (own_folder.empty() || !point.assign(best.root_) || !point.append(own_folder)) return;
    best.version1_ = start.version1();
    LineReader lines(point.file("/mountinfo"), buffer);
    for (string_view line; lines.next(line);) {
      for (int field = 0; field < 3; ++field) take_field(line, ' ');
      const string_view mount_root = without_final_slash(take_field(line, ' '));
      const string_view mount_point = take_field(line, ' ');
      while (!line.empty() && take_field(line, ' ') != "-") {
      }
      const string_view type = take_field(line, ' ');
      take_field(line, ' ');
      const bool serves =
          best.version1_ ? type == "cgroup" && lists_memory(line) : type == "cgroup2";
      if (serves && root.assign("") && root.append_escaped(mount_root) &&
          point.assign(best.root_) && point.append_escaped(mount_point)) {
        consider(best);
      }
    }
  }

  // A mount whose files answer beats one that is covered. Next, the more ancestors the better.
  void consider(Cgroup& best) {
    trial = start;
    if (!trial.enter(root.view(), point.view())) return;
    const bool answers = trial.climb().has_value();
    const bool shows_more = root.view().size() < best.mount_root_.view().size();
    if (best.found_ && (answers == best_answers ? !shows_more : !answers)) return;
    best_answers = answers;
    best.found_ = true;
    best.mount_root_ = root;
    best.mount_point_ = point;
  }

  bool best_answers = false;
  Walk start;
  Walk trial;
  CgroupPath root;
  CgroupPath point;
  char buffer[4 * CgroupPath::kCapacity];
};

bool Cgroup::find(const char* root) {
  root_ = root;
  found_ = false;
  const size_t bytes = align_up(sizeof(Search), page_size());
  const uintptr_t memory = map(bytes);
  if (memory == 0) return false;
  (new (pointer_to<Search>(memory)) Search)->run(*this);
  unmap(memory, bytes);
  return found_;
}

// The mount's root is the shortest start of our group's path whose rest names a folder there.
bool Cgroup::find_in_usual_place(const char* root) {
  root_ = root;
  found_ = false;
  Walk walk;
  if (walk.name_group(root_).empty()) return false;
  version1_ = walk.version1();
  if (!mount_point_.assign(root_) ||
      !mount_point_.append(version1_ ? "/sys/fs/cgroup/memory" : "/sys/fs/cgroup")) {
    return false;
  }
  const size_t top = mount_point_.view().size();
  string_view below = walk.group();
  if (is_outside(below)) return false;
  for (; !below.empty(); take(below, below.find('/', 1))) {
    const bool exists =
        mount_point_.append(below) && File(mount_point_.file("/"), O_PATH).error() == 0;
    mount_point_.shorten(top);
    if (exists) break;
  }
  mount_root_.assign({walk.group().data(), walk.group().size() - below.size()});
  found_ = walk.enter(mount_root_.view(), mount_point_.view()) && walk.climb();
  return found_;
}

bool Cgroup::enter(Walk& walk) const {
  return found_ && !walk.name_group(root_).empty() && walk.version1() == version1_ &&
         walk.enter(mount_root_.view(), mount_point_.view());
}

std::optional<CgroupMemory> Cgroup::read() const {
  Walk walk;
  return enter(walk) ? walk.climb() : std::nullopt;
}

size_t Cgroup::count_processes(size_t most) const {
  Walk walk;
  return enter(walk) ? walk.count_processes(most) : 0;
}

}  // namespace poolalloc::os
