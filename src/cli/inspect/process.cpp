#include "cli/inspect/process.hpp"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstring>

#include "base/parse.hpp"
#include "cli/inspect/refusal.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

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
    : pid_(pid), folder_(open(folder_of(pid).c_str(), O_DIRECTORY | O_CLOEXEC)) {
  if (!folder_) {
    if (getpgid(pid) < 0) throw ProcessFailure("there is no process", std::to_string(pid));
    throw ProcessFailure(formatted("process %d", pid),
                         "is not shown in /proc; mount that, or if it hides other users' "
                         "processes, run this with sudo");
  }
  name_ = name_in(folder_.path());
  const std::string folder = this->folder();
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
  return has_memory(folder()) ? "has replaced its program" : "has ended";
}

std::vector<Mapping> Process::mappings(Allowance& allowance) const {
  // The text, the room that it grew into, and what is made of it.
  constexpr size_t kCostPerByte = 4;
  const std::string text = contents(folder() + "/maps", allowance.left() / kCostPerByte + 1);
  allowance.spend(text.size() * kCostPerByte);
  return parse_mappings(text);
}

Footprint Process::footprint() const { return footprint_in(contents(folder() + "/status")); }

}  // namespace poolalloc::cli
