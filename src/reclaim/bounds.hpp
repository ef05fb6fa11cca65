// Bounds on idle memory that do not wait for epochs.
#pragma once

namespace poolalloc::reclaim {

// Sets the caches' budget. Makes work due if the heap grows beside idle memory, or has more of that
// than its limit allows, or than it may keep with no thread to return it.
void review_bounds();

}  // namespace poolalloc::reclaim
