#include "cli/inspect/dashboard.hpp"

#include <algorithm>
#include <ctime>
#include <string_view>

#include "base/bits.hpp"
#include "base/parse.hpp"
#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

constexpr size_t kLongestTrend = 240;

// SGR parameters.
constexpr char kPlain[] = "";
constexpr char kBold[] = "1";
constexpr char kFaint[] = "2";
constexpr const char* kPartColours[] = {"32", "36", "33", "34", "35", kPlain};
static_assert(std::size(kPartColours) == Parts().size());

// One glyph for each value, between the lowest and the highest. A range under `least_range` does
// not fill the height, so that noise does not look like a trend.
std::string sparkline(const std::vector<uint64_t>& values, uint64_t least_range, bool unicode) {
  constexpr const char* kBlocks[] = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
  constexpr const char* kMarks[] = {"_", ".", ":", "-", "=", "+", "*", "#"};
  const auto [low, high] = std::ranges::minmax(values);
  const uint64_t range = std::max(high - low, least_range) + 1;
  std::string line;
  for (const uint64_t value : values)
    line += (unicode ? kBlocks : kMarks)[(value - low) * 8 / range];
  return line;
}

std::string repeated(const char* glyph, size_t count) {
  std::string text;
  while (count-- != 0) text += glyph;
  return text;
}

}  // namespace

// Collects lines, and leaves out what does not fit.
class Dashboard::Page {
 public:
  explicit Page(const Display& display) : display(display) {}

  size_t columns_left() const { return display.columns - column_; }
  size_t rows_left() const { return minus_or_zero(display.rows, lines.size()); }

  Page& next_line() {
    lines.emplace_back();
    column_ = 0;
    return *this;
  }

  // A cell is shown whole or not at all, as part of a number would mislead.
  Page& cell(const std::string& text, const char* style = kPlain) {
    const size_t width = std::ranges::count_if(text, [](char c) { return (c & 0xc0) != 0x80; });
    if (width > columns_left()) {
      column_ = display.columns;
      return *this;
    }
    column_ += width;
    const bool styled = display.colour && *style != '\0' && width != 0;
    lines.back() += styled ? formatted("\033[%sm%s\033[m", style, text.c_str()) : text;
    return *this;
  }

  // ASCII, broken between words.
  void paragraph(std::string_view text, const char* style = kPlain) {
    while (!text.empty()) {
      size_t length = text.size();
      if (length > display.columns)
        length = std::min(text.rfind(' ', display.columns), display.columns);
      next_line().cell(std::string(take(text, length)), style);
      take_prefix(text, " ");
    }
  }

  const Display& display;
  std::vector<std::string> lines;

 private:
  size_t column_ = 0;
};

void Dashboard::add(const Reading& reading, double time) {
  latest_ = reading;
  history_.push_back({time, reading.parts(), reading.heap.batches, reading.counted()});
  if (history_.size() > kLongestTrend) history_.pop_front();
}

void Dashboard::add(const Service& service, double time) {
  add(service.total, time);
  service_ = service;
}

void Dashboard::draw_parts(Page& page) const {
  page.next_line().cell(formatted("%-13s", "PART"), kBold).cell(formatted("%11s", "SIZE"), kBold);
  page.cell(" SHARE", kBold).cell(formatted("%12s", "CHANGE"), kBold);
  const size_t room = minus_or_zero(page.columns_left(), 2);
  const size_t points = std::min(history_.size(), room != 0 ? room : kLongestTrend);
  const auto first = history_.end() - static_cast<ptrdiff_t>(points);
  page.cell("  TREND", kBold).cell(" over " + duration(history_.back().time - first->time), kFaint);

  const uint64_t total = latest_.total();
  for (size_t index = 0; index < Parts().size(); ++index) {
    std::vector<uint64_t> values;
    for (auto point = first; point != history_.end(); ++point) {
      values.push_back(point->parts[index].bytes);
    }
    const Part& part = history_.back().parts[index];
    const auto change = static_cast<int64_t>(part.bytes - values.front());
    page.next_line().cell(formatted("%-13s", part.label), kPartColours[index]);
    page.cell(formatted("%11s", amount(part.bytes).c_str()));
    page.cell(formatted("%5.0f%%", percent(part.bytes, total)));
    page.cell(formatted("%12s", signed_amount(change).c_str())).cell("  ");
    page.cell(sparkline(values, total / 50, page.display.unicode), kPartColours[index]);
  }
  page.next_line().cell(formatted("%-13s", "total")).cell(formatted("%11s", amount(total).c_str()));
  if (latest_.heap.limit != 0) page.cell("  of a limit of " + amount(latest_.heap.limit), kFaint);
}

void Dashboard::draw_refills(Page& page) const {
  const Point& now = history_.back();
  const Point& before = history_[minus_or_zero(history_.size(), 2)];
  const bool has_rates = before.counted && now.time > before.time;
  const auto figure = [&](uint64_t stats::Snapshot::Batches::*source) {
    const uint64_t count = now.refills.*source;
    if (!has_rates) return static_cast<double>(count);
    return static_cast<double>(minus_or_zero(count, before.refills.*source)) /
           (now.time - before.time);
  };
  using Batches = stats::Snapshot::Batches;
  page.paragraph(formatted("Refills %s: head %.0f, stolen %.0f, victim %.0f, spans %.0f",
                           has_rates ? "a second" : "so far", figure(&Batches::head),
                           figure(&Batches::stolen), figure(&Batches::victim),
                           figure(&Batches::spans)));
}

void Dashboard::draw_classes(Page& page) const {
  const auto classes = latest_.biggest_classes();
  if (classes.empty() || page.rows_left() < 3) return;
  const auto draw_row = [&](std::string_view row, const char* style) {
    page.next_line();
    while (!row.empty()) page.cell(std::string(take(row, kClassColumnWidth)), style);
  };
  page.next_line();
  draw_row(kClassHeading, kBold);
  const uint64_t most = classes[0].in_use + classes[0].cached;
  for (const auto& size_class : classes) {
    draw_row(class_row(size_class), kPlain);
    const size_t room = page.cell("  ").columns_left();
    page.cell(repeated(page.display.unicode ? "█" : "#", size_class.in_use * room / most),
              kPartColours[0]);
    page.cell(repeated(page.display.unicode ? "░" : ".", size_class.cached * room / most),
              kPartColours[2]);
  }
}

void Dashboard::draw_members(Page& page) const {
  for (const std::string& problem : service_->problems()) page.paragraph(problem, kFaint);
  if (page.rows_left() < 3) return;
  page.next_line().next_line();
  for (const std::string& cell : member_heading()) page.cell(cell, kBold);
  size_t left = service_->members.size();
  for (const Member& member : service_->members) {
    if (page.next_line().rows_left() == 0 && left > 1) {
      page.cell(formatted("and %zu more", left), kFaint);
      return;
    }
    for (const std::string& cell : member_row(member)) page.cell(cell);
    --left;
  }
}

std::vector<std::string> Dashboard::screen(const Display& display) const {
  Page page(display);
  page.paragraph(service_ ? service_->title()
                          : formatted("%s (pid %d), %s", printable(latest_.name).c_str(),
                                      latest_.pid, latest_.freshness().c_str()),
                 kBold);
  page.cell("   q quits", kFaint);
  page.paragraph(latest_.verdict());
  // In a low window the figures matter more than the space around them.
  const bool airy = display.rows >= 16;
  if (airy) page.next_line();
  draw_parts(page);
  if (service_) {
    draw_members(page);
  } else if (latest_.counted()) {
    if (airy) page.next_line();
    draw_refills(page);
    draw_classes(page);
  }
  page.lines.resize(std::min(page.lines.size(), display.rows));
  return page.lines;
}

std::string Dashboard::log_heading() const {
  std::string heading = formatted("%-8s", "time");
  for (const Part& part : latest_.parts()) heading += formatted(" %12s", part.key);
  if (service_) heading += " processes";
  return heading + formatted(" %8s  dominant\n", "age");
}

std::string Dashboard::log_row() const {
  const time_t now = time(nullptr);
  tm local{};
  localtime_r(&now, &local);
  std::string row = formatted("%02d:%02d:%02d", local.tm_hour, local.tm_min, local.tm_sec);
  for (const Part& part : latest_.parts()) {
    row += formatted(" %12s", std::to_string(part.bytes).c_str());
  }
  if (service_) row += formatted(" %9zu", service_->members.size());
  const std::string age = latest_.counted() ? formatted("%.1f", latest_.age) : "-";
  return row + formatted(" %8s  %s\n", age.c_str(), latest_.dominant().key);
}

}  // namespace poolalloc::cli
