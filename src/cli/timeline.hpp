// The memory of one run over time.
#pragma once

#include <cstddef>
#include <vector>

namespace poolalloc::cli {

// The keepers are forks of this process, and what it holds counts in their commands' first pages.
// So a timeline stays small, however long the run: when it is full, each pair of points becomes the
// higher of the two.
class Timeline {
 public:
  struct Point {
    double seconds;
    double mib;
  };

  void add(Point point) {
    if (point.seconds < slot_end_) {
      points_.back() = higher(points_.back(), point);
    } else {
      if (points_.size() == kMostPoints) halve();
      points_.push_back(point);
      slot_end_ = point.seconds + slot_seconds_;
    }
    last_ = point;
  }

  Point last() const { return last_; }

  // They include the highest and the last.
  std::vector<Point> points() const {
    std::vector<Point> all = points_;
    if (!all.empty() && all.back().seconds < last_.seconds) all.push_back(last_);
    return all;
  }

  double peak_mib() const {
    Point peak{};
    for (const Point& point : points_) peak = higher(peak, point);
    return peak.mib;
  }

  double load_end = 0;  // in seconds; 0 if there was no load

 private:
  static constexpr size_t kMostPoints = 256;

  static Point higher(Point one, Point other) { return other.mib > one.mib ? other : one; }

  void halve() {
    for (size_t index = 0; index < kMostPoints / 2; ++index) {
      points_[index] = higher(points_[2 * index], points_[2 * index + 1]);
    }
    points_.resize(kMostPoints / 2);
    slot_seconds_ = last_.seconds / static_cast<double>(points_.size());
  }

  std::vector<Point> points_;
  Point last_{};
  double slot_seconds_ = 0;  // the time that one point stands for
  double slot_end_ = 0;
};

}  // namespace poolalloc::cli
