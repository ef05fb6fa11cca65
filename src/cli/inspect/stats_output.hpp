// The three outputs of poolalloc stats.
#pragma once

#include <string>

#include "cli/inspect/reading.hpp"

namespace poolalloc::cli {

std::string as_text(const Reading& reading);
std::string as_json(const Reading& reading);
std::string as_prometheus(const Reading& reading);

}  // namespace poolalloc::cli
