#include "cli/inspect/service.hpp"

#include <algorithm>
#include <map>

#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kLongestName = 15;
constexpr size_t kProcessesNamed = 5;

void add(Reading& total, const Reading& share) {
  for (const auto amount : Reading::kAmounts) total.heap.*amount += share.heap.*amount;
  total.footprint.anonymous += share.footprint.anonymous;
  total.footprint.swapped += share.footprint.swapped;
  total.footprint.files += share.footprint.files;
  if (!share.counted()) return;
  total.heap.time = share.heap.time;
  total.age = std::max(total.age, share.age);
}

std::vector<std::string> cells(const std::string& pid, const std::string& name,
                               const std::vector<std::string>& amounts) {
  std::vector<std::string> row = {formatted("%7s", pid.c_str()),
                                  formatted(" %-15s", name.substr(0, kLongestName).c_str())};
  for (const std::string& text : amounts) row.push_back(formatted("%11s", text.c_str()));
  return row;
}

}  // namespace

Service Service::of(std::vector<Member> members, const std::string& cgroup) {
  Service service{};
  service.name = cgroup.empty() ? members[0].share.name : cgroup;
  for (const Member& member : members) add(service.total, member.share);
  service.total.name = service.name;
  const auto live = [](const Member& member) { return member.share.heap.in_use; };
  service.total.pid = std::ranges::max_element(members, {}, live)->share.pid;
  std::ranges::sort(members, std::greater(), [](const Member& member) {
    return std::pair(member.share.footprint.total(), -member.share.pid);
  });
  service.members = std::move(members);
  return service;
}

size_t Service::count(Member::State state) const {
  return std::ranges::count(members, state, &Member::state);
}

std::string Service::title() const {
  return formatted("%s: %zu process%s, %zu on poolalloc", printable(name).c_str(), members.size(),
                   members.size() == 1 ? "" : "es", count(Member::State::kPoolalloc));
}

std::vector<std::string> Service::problems() const {
  std::map<std::string, std::vector<const Reading*>> groups;
  for (const Member& member : members) {
    if (!member.problem.empty()) groups[member.problem].push_back(&member.share);
  }
  std::vector<std::string> sentences;
  for (const auto& [problem, group] : groups) {
    std::string names;
    for (size_t index = 0; index < std::min(group.size(), kProcessesNamed); ++index) {
      names += formatted("%s%d (%s)", index == 0 ? "" : ", ", group[index]->pid,
                         printable(group[index]->name).c_str());
    }
    if (group.size() > kProcessesNamed) {
      names += formatted(" and %zu more", group.size() - kProcessesNamed);
    }
    sentences.push_back((group.size() == 1 ? "Process " : "Each of ") + names + " " + problem +
                        ".");
  }
  return sentences;
}

std::vector<std::string> member_heading() {
  return cells("PID", "PROCESS", {"SHARE", "LIVE", "FREE", "NOT HEAP", "RESIDENT"});
}

std::vector<std::string> member_row(const Member& member) {
  const Reading& share = member.share;
  const auto of_heap = [&](uint64_t bytes) { return share.counted() ? amount(bytes) : "-"; };
  return cells(std::to_string(share.pid), printable(share.name),
               {amount(share.total()), of_heap(share.heap.in_use),
                of_heap(share.heap.cached_blocks + share.heap.gaps + share.heap.free_pages),
                amount(share.parts().back().bytes), amount(member.resident)});
}

}  // namespace poolalloc::cli
