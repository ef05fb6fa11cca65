// A finished comparison, for people and for programs.
#pragma once

#include <string>

#include "cli/comparison.hpp"

namespace poolalloc::cli {

std::string comparison_text(const Comparison& comparison);
std::string comparison_json(const Comparison& comparison);

}  // namespace poolalloc::cli
