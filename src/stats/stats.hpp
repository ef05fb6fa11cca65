// The statistics, as text for people and as JSON for programs. Nothing here allocates.
#pragma once

#include "base/text.hpp"

namespace poolalloc::stats {

// A few lines on the mode in use, memory, batches, topology and the reclaimer.
void print_summary(int descriptor);

// The summary, then a line for each node and for each size class in use.
void write_stats_text(Text& text);

void write_stats_json(Text& json);

}  // namespace poolalloc::stats
