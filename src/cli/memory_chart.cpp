#include "cli/memory_chart.hpp"

#include <algorithm>
#include <cmath>

#include "cli/support/wording.hpp"

namespace poolalloc::cli {
namespace {

// In pixels. The legend lies to the right of the plot.
constexpr int kWidth = 800;
constexpr int kHeight = 400;
constexpr int kLeft = 60;
constexpr int kRight = 650;
constexpr int kTop = 56;
constexpr int kBottom = 352;
constexpr size_t kLongestTitle = 60;

// People who are colour-blind can tell these apart.
constexpr const char* kColours[] = {"#0072b2", "#555555", "#d55e00", "#009e73",
                                    "#cc79a7", "#e69f00", "#56b4e9"};

std::string xml_text(const std::string& text) {
  std::string result;
  for (const char letter : printable(text)) {
    const bool special = letter == '<' || letter == '>' || letter == '&';
    result += special ? formatted("&#%d;", letter) : std::string(1, letter);
  }
  return result;
}

std::string label(double x, double y, const char* anchor, const std::string& text) {
  return formatted("<text x=\"%.1f\" y=\"%.1f\" text-anchor=\"%s\">%s</text>\n", x, y, anchor,
                   xml_text(text).c_str());
}

std::string rule(double x1, double y1, double x2, double y2, const char* colour, int width = 1) {
  return formatted("<path d=\"M%.1f %.1fL%.1f %.1f\" stroke=\"%s\" stroke-width=\"%d\"/>\n", x1, y1,
                   x2, y2, colour, width);
}

// From 0 to at least `most`, in up to eight round steps.
struct Axis {
  Axis(double most, double first_pixel, double last_pixel) : from(first_pixel), to(last_pixel) {
    most = std::max(most, 0.01);
    const double unit = std::pow(10, std::floor(std::log10(most / 8)));
    for (const double factor : {10, 5, 2, 1}) {
      if (8 * factor * unit >= most) step = factor * unit;
    }
    steps = static_cast<int>(std::ceil(most / step));
  }

  double pixel(double value) const { return from + (to - from) * value / (step * steps); }

  double from;
  double to;
  double step = 1;
  int steps;
};

std::string grid(const Axis& time, const Axis& memory) {
  std::string svg;
  for (int index = 0; index <= memory.steps; ++index) {
    const double y = memory.pixel(index * memory.step);
    svg += rule(kLeft, y, kRight, y, index == 0 ? "#555555" : "#e2e2e2");
    svg += label(kLeft - 8, y + 4, "end", formatted("%g", index * memory.step));
  }
  for (int index = 0; index <= time.steps; ++index) {
    const double x = time.pixel(index * time.step);
    svg += rule(x, kBottom, x, kBottom + 4, "#555555");
    svg += label(x, kBottom + 18, "middle", formatted("%g", index * time.step));
  }
  return svg + label(kLeft - 8, kTop - 14, "end", "MiB") +
         label((kLeft + kRight) / 2.0, kHeight - 10, "middle", "seconds since the start");
}

std::string curve(const Timeline& timeline, const Axis& time, const Axis& memory,
                  const char* colour) {
  std::string corners = formatted("%d,%d", kLeft, kBottom);
  std::optional<Timeline::Point> load_end;
  for (const Timeline::Point& point : timeline.points()) {
    corners += formatted(" %.1f,%.1f", time.pixel(point.seconds), memory.pixel(point.mib));
    if (point.seconds <= timeline.load_end) load_end = point;
  }
  std::string svg =
      formatted("<polyline points=\"%s\" fill=\"none\" stroke=\"%s\" stroke-width=\"2\"/>\n",
                corners.c_str(), colour);
  if (!load_end) return svg;
  return svg + formatted("<circle cx=\"%.1f\" cy=\"%.1f\" r=\"4\" fill=\"%s\"/>\n",
                         time.pixel(load_end->seconds), memory.pixel(load_end->mib), colour);
}

const Timeline& typical_run(const Result& result) {
  const Samples& peaks = result.metrics.at(kTotalPeakMib);
  const double median = spread_of(peaks).median;
  const auto nearest =
      std::ranges::min_element(peaks, {}, [&](double peak) { return std::abs(peak - median); });
  return result.timelines.at(nearest - peaks.begin());
}

}  // namespace

std::string memory_chart_svg(const Comparison& comparison) {
  std::vector<const Result*> shown;
  Timeline::Point most{};
  for (const Result& result : comparison.results) {
    if (!result.problem.empty()) continue;
    shown.push_back(&result);
    const Timeline& timeline = typical_run(result);
    most = {std::max(most.seconds, timeline.last().seconds),
            std::max(most.mib, timeline.peak_mib())};
  }
  const Axis time(most.seconds, kLeft, kRight);
  const Axis memory(most.mib, kBottom, kTop);
  const std::string& program = comparison.command.words[0];
  std::string svg = formatted(
      "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" viewBox=\"0 0 %d %d\" "
      "font-family=\"sans-serif\" font-size=\"12\">\n"
      "<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
      kWidth, kHeight, kWidth, kHeight);
  svg +=
      label((kLeft + kRight) / 2.0, 24, "middle",
            "Memory of all processes of " + program.substr(program.rfind('/') + 1, kLongestTitle));
  svg += grid(time, memory);
  int y = kTop;
  for (size_t index = 0; index < shown.size(); ++index, y += 20) {
    const char* colour = kColours[index % std::size(kColours)];
    svg += curve(typical_run(*shown[index]), time, memory, colour);
    svg += rule(kRight + 14, y, kRight + 34, y, colour, 3);
    svg += label(kRight + 40, y + 4, "start", shown[index]->allocator.name);
  }
  if (comparison.command.workload) {
    svg += formatted("<circle cx=\"%d\" cy=\"%d\" r=\"4\"/>\n", kRight + 24, y);
    svg += label(kRight + 40, y + 4, "start", "end of the load");
  }
  return svg + "</svg>\n";
}

}  // namespace poolalloc::cli
