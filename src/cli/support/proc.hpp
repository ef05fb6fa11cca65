// What /proc says of processes. Any of them may end at any moment, and then reads as empty.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace poolalloc::cli {

// Its start if it is longer than `most`. Empty if it cannot be read.
std::string contents(const std::string& path, size_t most = size_t{16} << 20);

// Without "." and "..".
std::vector<std::string> entries_of(const std::string& folder);

// The numbers in a text such as that of cgroup.procs.
std::vector<pid_t> pids_in(std::string_view text);

// The rest of a line of /proc/PID/status, other than the first.
std::string_view status_field(std::string_view status, const std::string& label);
uint64_t status_bytes(std::string_view status, const std::string& label);

std::string folder_of(pid_t pid);
std::string name_in(const std::string& folder);  // not safe to print

// False for a zombie and for a thread of the kernel.
bool has_memory(const std::string& folder);

// A process's folder, or that of another of its threads once the first has ended.
std::string live_folder(const std::string& folder);

// Memory that the kernel holds, in bytes.
struct Footprint {
  uint64_t total() const { return anonymous + swapped + files; }

  uint64_t anonymous;  // resident
  uint64_t swapped;
  uint64_t files;  // resident, shared memory included
};

// All that a process has, shared or not.
Footprint footprint_in(std::string_view status);

struct Relative {
  pid_t pid;
  pid_t parent;
};

// Parents come before their children.
std::vector<Relative> descendants_of(pid_t root);

// Whether the kernel keeps the process's mappings, and so its share, from us.
bool is_hidden(pid_t pid);

// Each process's share, in which a page that N processes have counts as 1/N. The shares of a group
// therefore add up to its memory with shared pages counted once. A process that keeps its share
// from us counts whole, and one that has ended counts as nothing. A parent may be given as 0.
//
// This walks the processes' page tables, so it takes time in proportion to their memory.
std::vector<Footprint> shares_of(const std::vector<Relative>& processes);

}  // namespace poolalloc::cli
