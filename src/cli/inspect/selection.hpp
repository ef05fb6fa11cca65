// The processes that stats and top were asked about.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "cli/inspect/service.hpp"
#include "cli/support/arguments.hpp"

namespace poolalloc::cli {

class Selection {
 public:
  // From the process ids, --tree and --cgroup. Throws a Failure.
  explicit Selection(const Arguments& arguments);

  // If it is one process and no more.
  std::optional<pid_t> lone_process() const;

  // Finds the processes anew each time. Nothing if there is none.
  std::optional<Service> look();

  // Throws a Failure unless a process runs on poolalloc.
  Service first_look();

 private:
  std::vector<Relative> find() const;

  std::vector<pid_t> pids_;
  bool tree_;
  std::vector<pid_t> last_members_;  // of the tree
  std::string cgroup_;               // as given
  std::string cgroup_folder_;
};

// The part of the help that describes this.
inline constexpr char kSelectionHelp[] = R"(
With several ids, or one of these options, it shows the total, with shared pages counted once, and a
row for each process.

  --tree              add all descendants of the processes
  --cgroup PATH       all processes in and below that cgroup, such as system.slice/nginx.service
)";

}  // namespace poolalloc::cli
