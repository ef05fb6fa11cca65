// Remembers the rules of the calls that have been seen. Finding them is most of a sample's time.
#pragma once

#include "profile/unwind_table.hpp"

namespace poolalloc::profile {

// As find_frame_rules. It takes no lock.
bool recall_frame_rules(uintptr_t table, uintptr_t pc, FrameRules& rules);

}  // namespace poolalloc::profile
