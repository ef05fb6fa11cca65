// The input is a row of files separated by '|': /proc/self/cgroup, /proc/self/mountinfo, then one
// for each further file that is opened. A '~' stands for 250 letters, which brings the
// limits on paths and lines within reach. The files are served from memory in place of the kernel.
#include <sys/syscall.h>

#include <cerrno>
#include <cstring>
#include <string>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "os/cgroup.hpp"
#include "require.hpp"

namespace poolalloc {
namespace {

constexpr size_t kMostFiles = 64;

std::string_view unopened;
std::string_view files[kMostFiles];  // the unread part, by descriptor
size_t opened;
size_t closed;
bool reading;

long open_file(std::string_view path) {
  require(path.size() < os::CgroupPath::kCapacity, "a path fits its buffer");
  if (path.empty() || unopened.empty() || opened == kMostFiles) return -ENOENT;
  require(path.starts_with("/root"), "a path starts at the root");
  require(!reading || !path.ends_with("/mountinfo"), "a reading leaves the mount table alone");
  files[opened] = take_field(unopened, '|');
  return static_cast<long>(opened++);
}

}  // namespace

extern "C" long __real_poolalloc_system_call(long, long, long, long, long, long, long);

extern "C" long __wrap_poolalloc_system_call(long number, long a, long b, long c, long d, long e,
                                             long f) {
  if (number == SYS_openat) return open_file(pointer_to<const char>(b));
  if (number == SYS_read) {
    // As in /proc, a read may return less than there is.
    const std::string_view piece = take(files[a], std::min(c, 3000L));
    return static_cast<long>(piece.copy(pointer_to<char>(b), piece.size()));
  }
  if (number != SYS_close) return __real_poolalloc_system_call(number, a, b, c, d, e, f);
  ++closed;
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  std::string text;
  for (std::string_view input(data, size); !input.empty();) {
    text += take_field(input, '~');
    if (!input.empty()) text.append(250, 'x');
  }
  unopened = text;
  opened = closed = 0;
  os::Cgroup group;
  reading = false;
  const bool found = group.find("/root");
  // The reading gets the same group, and the files that finding it got.
  unopened = text;
  const std::string own_group(take_field(unopened, '|'));
  take_field(unopened, '|');
  const std::string again = own_group + '|' + std::string(unopened);
  unopened = again;
  reading = true;
  const auto memory = group.read();
  unopened = again;
  require(group.count_processes(2) <= 2, "a count keeps to its bound");
  unopened = again;
  os::Cgroup().find_in_usual_place("/root");
  require(closed == opened, "every file is closed");
  require(found || !memory, "only a group that was found is read");
  if (!memory) return 0;
  for (const size_t limit : {memory->limit, memory->lowest_limit}) {
    require(limit == 0 || text.find(std::to_string(limit)) != std::string::npos,
            "a limit comes from one of the group's files");
  }
  require(memory->room() <= memory->lowest_limit && memory->lowest_limit <= memory->limit,
          "no level has less room than the one that is reported");
  return 0;
}

}  // namespace poolalloc
