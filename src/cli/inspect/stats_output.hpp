// The three outputs of poolalloc stats.
#pragma once

#include <string>

#include "cli/inspect/service.hpp"

namespace poolalloc::cli {

std::string as_text(const Reading& reading);
std::string as_json(const Reading& reading);
std::string as_prometheus(const Reading& reading);

std::string as_text(const Service& service);
std::string as_json(const Service& service);
// The same series however many processes there are.
std::string as_prometheus(const Service& service);

}  // namespace poolalloc::cli
