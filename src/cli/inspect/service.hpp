// Several processes, seen as one.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "cli/inspect/reading.hpp"

namespace poolalloc::cli {

struct Member {
  enum class State : uint8_t { kPoolalloc, kOther, kUnreadable };

  State state;
  std::string problem;  // why its heap is not shown, as the rest of a sentence about it
  uint64_t resident;    // in memory or in swap, shared or not
  Reading share;        // see Reading::reduced_to
};

struct Service {
  // `members` is not empty, and starts with the one that the service is named after.
  static Service of(std::vector<Member> members, const std::string& cgroup);

  size_t count(Member::State state) const;
  std::string title() const;  // "nginx: 5 processes, 4 on poolalloc"

  // A sentence for each problem, with the processes that have it.
  std::vector<std::string> problems() const;

  std::string name;             // not safe to print
  std::optional<pid_t> root;    // if it is the tree of one process
  std::vector<Member> members;  // the largest share first
  std::vector<pid_t> ended;     // selected, but gone by the time of the look
  // The sum of the shares. Its age is the oldest count's, and its pid has the most live blocks.
  Reading total;
};

// The heading and the rows of a table of members, in cells.
std::vector<std::string> member_heading();
std::vector<std::string> member_row(const Member& member);

}  // namespace poolalloc::cli
