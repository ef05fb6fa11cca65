// What poolalloc top shows.
#pragma once

#include <deque>
#include <optional>
#include <string>
#include <vector>

#include "cli/inspect/service.hpp"
#include "cli/inspect/terminal.hpp"

namespace poolalloc::cli {

class Dashboard {
 public:
  // `time` is in seconds, and rises. Call this before the rest.
  void add(const Reading& reading, double time);
  void add(const Service& service, double time);

  // Lines that fit the display. The trends cover as many readings as it has room for.
  std::vector<std::string> screen(const Display& display) const;

  // For a pipe: a table with a row for each reading, and bytes as plain numbers.
  std::string log_heading() const;
  std::string log_row() const;

 private:
  struct Point {
    double time;
    Parts parts;
    stats::Snapshot::Batches refills;
    bool counted;
  };

  class Page;
  void draw_parts(Page& page) const;
  void draw_refills(Page& page) const;
  void draw_classes(Page& page) const;
  void draw_members(Page& page) const;

  Reading latest_{};
  std::optional<Service> service_;  // of which that is the total
  std::deque<Point> history_;
};

}  // namespace poolalloc::cli
