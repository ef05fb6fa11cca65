// One look at a process, and how its memory splits up.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <vector>

#include "cli/support/proc.hpp"
#include "stats/snapshot.hpp"

namespace poolalloc::cli {

struct Part {
  const char* key;  // in JSON and in Prometheus labels
  const char* label;
  uint64_t bytes;
};

using Parts = std::array<Part, 6>;

struct Reading {
  // False for a small, idle heap, of which the snapshot is all zeros.
  bool counted() const { return heap.time != 0; }

  // The figures that reduced_to keeps.
  static constexpr uint64_t stats::Snapshot::*kAmounts[] = {
      &stats::Snapshot::in_use,     &stats::Snapshot::cached_blocks, &stats::Snapshot::gaps,
      &stats::Snapshot::free_pages, &stats::Snapshot::metadata,      &stats::Snapshot::resident};

  // With parts that add up to the process's share of the kernel's pages. The kernel does not say
  // which of them are shared or untouched, so all parts shrink alike.
  Reading reduced_to(const Footprint& share) const;

  Parts parts() const;
  uint64_t total() const;
  Part dominant() const;

  // The two kinds of what is not the heap are this and footprint.files.
  uint64_t other_anonymous() const;
  // What the heap counts as its own but the kernel does not hold; there may be more.
  uint64_t untouched() const;

  // Those in use, the most bytes first. A block size of 0 stands for all blocks that are too large
  // for a class.
  std::vector<stats::Snapshot::Class> biggest_classes() const;

  std::string verdict() const;    // which part dominates, and what that means
  std::string freshness() const;  // "counted 3.0 s ago"

  pid_t pid;
  std::string name;  // not safe to print
  stats::Snapshot heap;
  double age;  // of `heap`, in seconds
  Footprint footprint;
};

// The heading and the rows of a table of size classes.
inline constexpr size_t kClassColumnWidth = 12;
inline constexpr char kClassHeading[] = "BLOCK SIZE          LIVE        FREE      BLOCKS";
std::string class_row(const stats::Snapshot::Class& size_class);

}  // namespace poolalloc::cli
