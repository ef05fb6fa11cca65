#include "cli/inspect/process.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/stat.h>

#include <cerrno>
#include <cinttypes>
#include <cstring>
#include <memory>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "cli/inspect/refusal.hpp"
#include "cli/inspect/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kLongestFile = 64 * kMiB;

// Empty if it cannot be read.
std::string contents(const std::string& path) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::string text;
  char buffer[16 * kKiB];
  while (file && text.size() < kLongestFile) {
    const ssize_t count = ::read(file.get(), buffer, sizeof buffer);
    if (count <= 0) break;
    text.append(buffer, count);
  }
  return text;
}

// The rest of a line of /proc/PID/status. The kernel escapes the newlines of the name on its first.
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

bool has_memory(const std::string& folder) {
  return status_bytes(contents(folder + "/status"), "VmSize") != 0;
}

Circumstances find_circumstances(const std::string& folder) {
  const std::string theirs = contents(folder + "/status");
  const auto all_are = [&](const char* label, unsigned id) {
    return status_field(theirs, label).starts_with(formatted("%u\t%u\t%u\t", id, id, id));
  };
  std::string_view users = status_field(theirs, "Uid");
  take_field(users, '\t');
  const uint64_t owner = parse_number(take_field(users, '\t')).value_or(0);
  const uint64_t capabilities =
      parse_number(status_field(contents("/proc/self/status"), "CapEff"), 16).value_or(0);
  // The files of a process that is not dumpable belong to root.
  struct stat file {};
  stat((folder + "/mem").c_str(), &file);
  return {.root = geteuid() == 0,
          .may_trace_any = (capabilities >> CAP_SYS_PTRACE & 1) != 0,
          .same_user = all_are("Uid", geteuid()) && all_are("Gid", getegid()),
          .owner = owner,
          .dumpable = file.st_uid == owner,
          .yama = parse_number(trim(contents("/proc/sys/kernel/yama/ptrace_scope"))).value_or(0)};
}

}  // namespace

Process::Process(pid_t pid)
    : pid_(pid), folder_(open(formatted("/proc/%d", pid).c_str(), O_DIRECTORY | O_CLOEXEC)) {
  if (!folder_) {
    if (getpgid(pid) < 0) throw Failure(1, formatted("there is no process %d", pid));
    throw Failure(1, formatted("process %d is not shown in /proc; mount that, or if it hides other "
                               "users' processes, run this with sudo",
                               pid));
  }
  name_ = contents(formatted("/proc/self/fd/%d/comm", folder_.get()));
  if (name_.ends_with('\n')) name_.pop_back();
  const std::string folder = live_folder();
  if (!has_memory(folder)) throw failure("has ended, or is a thread of the kernel");

  const std::string path = folder + "/mem";
  memory_ = Descriptor(open(path.c_str(), O_RDWR | O_CLOEXEC));
  if (!memory_ && errno == EROFS) memory_ = Descriptor(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (memory_) return;
  if (errno == EACCES || errno == EPERM) throw failure(explain_refusal(find_circumstances(folder)));
  throw failure(std::string("cannot be opened: ") + std::strerror(errno));
}

std::string Process::title() const {
  return formatted("process %d (%s)", pid_, printable(name_).c_str());
}

bool Process::read(uint64_t address, void* buffer, size_t size) const {
  return pread(memory_.get(), buffer, size, static_cast<off_t>(address)) ==
         static_cast<ssize_t>(size);
}

int Process::write(uint64_t address, const void* buffer, size_t size) const {
  const ssize_t count = pwrite(memory_.get(), buffer, size, static_cast<off_t>(address));
  if (count < 0) return errno == EBADF ? EROFS : errno;
  return count == static_cast<ssize_t>(size) ? 0 : ESRCH;
}

// A bad address is an error, whereas memory that is no more reads as an empty file.
bool Process::gone() const {
  char byte = 0;
  return pread(memory_.get(), &byte, 1, 0) == 0;
}

std::string Process::fate() const {
  return has_memory(live_folder()) ? "has replaced its program" : "has ended";
}

std::vector<Mapping> Process::mappings() const {
  return parse_mappings(contents(live_folder() + "/maps"));
}

Footprint Process::footprint() const {
  const std::string status = contents(live_folder() + "/status");
  return {status_bytes(status, "RssAnon"), status_bytes(status, "VmSwap"),
          status_bytes(status, "RssFile") + status_bytes(status, "RssShmem")};
}

// The first needs privilege, and like the third still works for a deleted file. The last is for a
// process that has called chroot, whose paths the kernel shows from our root.
std::vector<std::string> Process::paths_to(const Mapping& mapping) const {
  const std::string folder = live_folder();
  return {folder + formatted("/map_files/%" PRIx64 "-%" PRIx64, mapping.start, mapping.end),
          root() + mapping.path, folder + "/exe", mapping.path};
}

std::string Process::root() const { return live_folder() + "/root"; }

std::string Process::live_folder() const {
  std::string own = formatted("/proc/self/fd/%d", folder_.get());
  if (has_memory(own)) return own;
  const std::unique_ptr<DIR, int (*)(DIR*)> threads(opendir((own + "/task").c_str()), closedir);
  while (const dirent* entry = threads ? readdir(threads.get()) : nullptr) {
    std::string thread = own + "/task/" + entry->d_name;
    if (entry->d_name[0] != '.' && has_memory(thread)) return thread;
  }
  return own;
}

}  // namespace poolalloc::cli
