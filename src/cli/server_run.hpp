// One run of a server: start, wait until it is ready, load, idle, stop.
#pragma once

#include "cli/measured_run.hpp"

namespace poolalloc::cli {

// `input` is a descriptor for the load to read, or -1.
Run measure_server(const Command& command, const Workload& workload, const Allocator& allocator,
                   int input);

}  // namespace poolalloc::cli
