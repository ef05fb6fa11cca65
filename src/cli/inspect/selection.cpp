#include "cli/inspect/selection.hpp"

#include <algorithm>
#include <iterator>
#include <set>
#include <span>

#include "base/parse.hpp"
#include "cli/inspect/target.hpp"
#include "cli/support/waiter.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

// Processes that are asked together share one wait for their answers. Each takes two descriptors,
// of the 1024 that are usually allowed.
constexpr size_t kAskedTogether = 400;

// The last three are for machines that still have cgroups of version 1.
constexpr const char* kCgroupMounts[] = {"/sys/fs/cgroup/", "/sys/fs/cgroup/unified/",
                                         "/sys/fs/cgroup/systemd/", "/sys/fs/cgroup/memory/"};

bool is_cgroup(const std::string& folder) {
  return access((folder + "/cgroup.procs").c_str(), R_OK) == 0;
}

std::string find_cgroup(const std::string& path) {
  if (is_cgroup(path)) return path;
  for (const char* mount : kCgroupMounts) {
    if (is_cgroup(mount + path)) return mount + path;
  }
  throw Failure(1,
                "'" + path +
                    "' is no cgroup that we may read, neither as it is nor under /sys/fs/cgroup; "
                    "/proc/PID/cgroup names that of a process");
}

std::vector<pid_t> pids_below(const std::string& cgroup) {
  std::vector<pid_t> pids;
  for (std::vector<std::string> folders = {cgroup}; !folders.empty();) {
    const std::string folder = std::move(folders.back());
    folders.pop_back();
    for (const pid_t pid : pids_in(contents(folder + "/cgroup.procs"))) pids.push_back(pid);
    for (const std::string& entry : entries_of(folder)) {
      if (is_cgroup(folder + "/" + entry)) folders.push_back(folder + "/" + entry);
    }
  }
  std::ranges::sort(pids);
  return pids;
}

// A member while its answer is awaited.
struct Inquiry {
  explicit Inquiry(pid_t pid) : member{Member::State::kPoolalloc, {}, 0, {}} {
    member.share.pid = pid;
    attempt([&] { target.emplace(pid).ask_for_count(); });
  }

  template <typename Step>
  void attempt(Step step) {
    try {
      step();
    } catch (const ProcessFailure& failure) {
      member.state = failure.other_allocator ? Member::State::kOther : Member::State::kUnreadable;
      member.problem = failure.predicate;
      target.reset();
    }
  }

  Member member;
  std::optional<Target> target;
};

// Their shares are still whole.
void inquire(std::span<const Relative> processes, std::vector<Member>& members) {
  std::vector<Inquiry> inquiries;
  for (const Relative& process : processes) inquiries.emplace_back(process.pid);
  const double deadline = steady_time() + Target::kAnswerSeconds;
  for (Inquiry& inquiry : inquiries) {
    Member& member = inquiry.member;
    if (inquiry.target) inquiry.attempt([&] { member.share = inquiry.target->answer(deadline); });
    if (!inquiry.target) {
      const std::string folder = folder_of(member.share.pid);
      member.share.name = name_in(folder);
      member.share.footprint = footprint_in(contents(live_folder(folder) + "/status"));
    }
    member.resident = member.share.footprint.total();
    members.push_back(std::move(member));
  }
}

}  // namespace

Selection::Selection(const Arguments& arguments)
    : pids_(arguments.pids()),
      tree_(arguments.has("--tree")),
      cgroup_(arguments.value("--cgroup").value_or("")) {
  if (cgroup_.empty()) {
    if (pids_.empty()) throw Failure(kWrongUsage, "needs a process id, or --cgroup");
  } else if (tree_ || !pids_.empty()) {
    throw Failure(kWrongUsage, "--cgroup goes with neither a process id nor --tree");
  } else {
    cgroup_folder_ = find_cgroup(cgroup_);
  }
}

std::optional<pid_t> Selection::lone_process() const {
  return pids_.size() == 1 && !tree_ ? std::optional(pids_[0]) : std::nullopt;
}

std::vector<Relative> Selection::find() const {
  std::vector<Relative> found;
  std::set<pid_t> seen = {getpid()};
  const auto add = [&](const Relative& process) {
    if (seen.insert(process.pid).second) found.push_back(process);
  };
  std::vector<pid_t> roots = cgroup_.empty() ? pids_ : pids_below(cgroup_folder_);
  // Workers stay in the tree when their parent has left it.
  std::ranges::copy_if(last_members_, std::back_inserter(roots),
                       [](pid_t pid) { return has_memory(live_folder(folder_of(pid))); });
  for (const pid_t id : roots) {
    if (id != getpid() && seen.contains(id)) continue;
    // The id of a thread stands for its process.
    const std::string status = contents(folder_of(id) + "/status");
    const auto pid = static_cast<pid_t>(parse_number(status_field(status, "Tgid")).value_or(id));
    add({pid, static_cast<pid_t>(parse_number(status_field(status, "PPid")).value_or(0))});
    if (tree_) std::ranges::for_each(descendants_of(pid), add);
  }
  return found;
}

std::optional<Service> Selection::look() {
  const std::vector<Relative> processes = find();
  std::vector<Member> asked;
  for (std::span rest = processes; !rest.empty();) {
    const size_t count = std::min(rest.size(), kAskedTogether);
    inquire(rest.first(count), asked);
    rest = rest.subspan(count);
  }
  const std::vector<Footprint> shares = shares_of(processes);
  std::vector<Member> members;
  std::vector<pid_t> ended;
  last_members_.clear();
  for (size_t index = 0; index < processes.size(); ++index) {
    const pid_t pid = processes[index].pid;
    if (asked[index].resident == 0 || !has_memory(live_folder(folder_of(pid)))) {
      ended.push_back(pid);
      std::erase(pids_, pid);  // a later process with that id is a stranger
      continue;
    }
    if (tree_) last_members_.push_back(pid);
    asked[index].share = asked[index].share.reduced_to(shares[index]);
    members.push_back(std::move(asked[index]));
  }
  if (members.empty()) return {};
  Service service = Service::of(std::move(members), cgroup_);
  service.ended = std::move(ended);
  return service;
}

Service Selection::first_look() {
  const std::vector<pid_t> given = pids_;
  std::optional<Service> service = look();
  if (!service) {
    if (given.size() == 1) Process{given[0]};  // says why
    throw Failure(1, cgroup_.empty() ? "none of these processes is running"
                                     : "the cgroup '" + cgroup_ + "' has no process");
  }
  if (service->count(Member::State::kPoolalloc) == 0) {
    std::string text = "no heap can be shown.";
    for (const std::string& problem : service->problems()) text += " " + problem;
    throw Failure(1, text);
  }
  if (given.size() == 1) service->root = given[0];
  return std::move(*service);
}

}  // namespace poolalloc::cli
