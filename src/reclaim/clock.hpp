// When the next epoch is due. The thread and the slow paths share one schedule.
#pragma once

#include "os/process.hpp"

namespace poolalloc::reclaim {

// For tests.
using Clock = os::Nanoseconds (*)();
void set_clock(Clock clock);

os::Nanoseconds now();

// Returns how many epochs have come due, and to only one of the callers that race for them.
uint64_t claim_due_epochs(os::Nanoseconds time);

// 0 if one is due.
os::Nanoseconds time_to_next_epoch();

// The next epoch is a whole period from now.
void restart_epoch();

}  // namespace poolalloc::reclaim
