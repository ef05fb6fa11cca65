// A comparison's memory over time, as a picture.
#pragma once

#include <string>

#include "cli/comparison.hpp"

namespace poolalloc::cli {

// One line for each allocator that has a result: its run with the median peak.
std::string memory_chart_svg(const Comparison& comparison);

}  // namespace poolalloc::cli
