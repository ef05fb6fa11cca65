#include "cli/support/proc.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <map>
#include <memory>
#include <set>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "cli/support/descriptor.hpp"

namespace poolalloc::cli {
namespace {

using Families = std::multimap<pid_t, pid_t>;  // from parent to child

// For a kernel that was built without the files that list a thread's children.
Families all_families() {
  Families families;
  for (const std::string& entry : entries_of("/proc")) {
    const auto pid = parse_number(entry);
    if (!pid) continue;
    const auto parent = parse_number(status_field(contents("/proc/" + entry + "/status"), "PPid"));
    if (parent) families.emplace(*parent, *pid);
  }
  return families;
}

class Children {
 public:
  std::vector<pid_t> of(pid_t parent) const {
    std::vector<pid_t> children;
    if (families_) {
      const auto [first, end] = families_->equal_range(parent);
      for (auto entry = first; entry != end; ++entry) children.push_back(entry->second);
      return children;
    }
    const std::string threads = folder_of(parent) + "/task/";
    for (const std::string& thread : entries_of(threads)) {
      const std::vector<pid_t> own = pids_in(contents(threads + thread + "/children"));
      children.insert(children.end(), own.begin(), own.end());
    }
    return children;
  }

 private:
  std::optional<Families> families_ = access("/proc/thread-self/children", R_OK) == 0
                                          ? std::nullopt
                                          : std::optional(all_families());
};

// Between vfork and exec a child has its parent's memory, and both report all of it.
bool borrows_memory(const Relative& process) {
  if (process.parent == 0) return false;
  constexpr int kCompareMemory = 1;  // KCMP_VM
  const long order = syscall(SYS_kcmp, process.pid, process.parent, kCompareMemory, 0, 0);
  if (order >= 0) return order == 0;
  // Containers refuse that call. A forked child's sizes differ: it starts without its files' pages.
  return contents(folder_of(process.pid) + "/statm") ==
         contents(folder_of(process.parent) + "/statm");
}

std::optional<Footprint> read_share(const std::string& folder) {
  const std::string sums = contents(folder + "/smaps_rollup");
  if (sums.empty()) return {};
  const uint64_t resident = status_bytes(sums, "Pss");
  // The first is new in Linux 5.3.
  const uint64_t anonymous = std::min(
      resident,
      status_bytes(sums, status_field(sums, "Pss_Anon").empty() ? "Anonymous" : "Pss_Anon"));
  return Footprint{anonymous, status_bytes(sums, "SwapPss"), resident - anonymous};
}

}  // namespace

std::string contents(const std::string& path, size_t most) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  std::string text;
  char buffer[16 * kKiB];
  while (file && text.size() < most) {
    const ssize_t count = read(file.get(), buffer, std::min(sizeof buffer, most - text.size()));
    if (count <= 0) break;
    text.append(buffer, count);
  }
  return text;
}

std::vector<std::string> entries_of(const std::string& folder) {
  std::vector<std::string> names;
  const std::unique_ptr<DIR, int (*)(DIR*)> listing(opendir(folder.c_str()), closedir);
  while (const dirent* entry = listing ? readdir(listing.get()) : nullptr) {
    const std::string_view name = entry->d_name;
    if (name != "." && name != "..") names.emplace_back(name);
  }
  return names;
}

std::vector<pid_t> pids_in(std::string_view text) {
  std::vector<pid_t> pids;
  for (; !text.empty(); take(text, 1)) {
    // A cgroup shows a process from outside our pid namespace as 0.
    const uint64_t pid = parse_number(take(text, text.find_first_of(" \n"))).value_or(0);
    if (pid != 0 && pid <= INT_MAX) pids.push_back(static_cast<pid_t>(pid));
  }
  return pids;
}

// The kernel escapes the newlines of the name on the first line.
std::string_view status_field(std::string_view status, const std::string& label) {
  const size_t start = status.find("\n" + label + ":");
  if (start == std::string_view::npos) return {};
  status.remove_prefix(start + label.size() + 2);
  return trim(take_field(status, '\n'));
}

uint64_t status_bytes(std::string_view status, const std::string& label) {
  std::string_view field = status_field(status, label);
  return parse_number(take_field(field, ' ')).value_or(0) * kKiB;
}

std::string folder_of(pid_t pid) { return "/proc/" + std::to_string(pid); }

std::string name_in(const std::string& folder) {
  std::string name = contents(folder + "/comm");
  if (name.ends_with('\n')) name.pop_back();
  return name;
}

bool has_memory(const std::string& folder) {
  const std::string sizes = contents(folder + "/statm");
  return !sizes.empty() && sizes[0] != '0';
}

std::string live_folder(const std::string& folder) {
  if (has_memory(folder)) return folder;
  for (const std::string& entry : entries_of(folder + "/task")) {
    std::string thread = folder + "/task/" + entry;
    if (has_memory(thread)) return thread;
  }
  return folder;
}

Footprint footprint_in(std::string_view status) {
  return {status_bytes(status, "RssAnon"), status_bytes(status, "VmSwap"),
          status_bytes(status, "RssFile") + status_bytes(status, "RssShmem")};
}

std::vector<Relative> descendants_of(pid_t root) {
  const Children children;
  std::vector<Relative> found = {{root, 0}};
  std::set<pid_t> seen = {root};  // an orphan may show under its old parent and its new one
  for (size_t next = 0; next < found.size(); ++next) {
    const pid_t parent = found[next].pid;
    for (const pid_t child : children.of(parent)) {
      if (seen.insert(child).second) found.push_back({child, parent});
    }
  }
  found.erase(found.begin());
  return found;
}

bool is_hidden(pid_t pid) {
  const std::string path = folder_of(pid) + "/maps";
  const Descriptor maps(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  return !maps && errno == EACCES;
}

std::vector<Footprint> shares_of(const std::vector<Relative>& processes) {
  std::vector<std::string> folders;
  std::vector<std::optional<Footprint>> found;
  for (const Relative& process : processes) {
    folders.push_back(live_folder(folder_of(process.pid)));
    found.push_back(borrows_memory(process) ? Footprint{} : read_share(folders.back()));
  }
  // What a process gave up meanwhile, by exit or exec, has raised the shares that were read later.
  // Nobody's share is more than it still has, so that those pages do not count twice.
  std::vector<Footprint> shares;
  for (size_t index = 0; index < processes.size(); ++index) {
    const Footprint whole = footprint_in(contents(folders[index] + "/status"));
    const Footprint share = found[index].value_or(whole);
    shares.push_back({std::min(share.anonymous, whole.anonymous),
                      std::min(share.swapped, whole.swapped), std::min(share.files, whole.files)});
  }
  return shares;
}

}  // namespace poolalloc::cli
