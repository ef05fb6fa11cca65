// Lets the object pools, which are a later layer, age with the reclaimer's epochs.
#pragma once

namespace poolalloc::reclaim {

// Ages every pool by one epoch, and returns true if one still holds anything. It runs destructors,
// so call it with no Lock held, never inside malloc, and not on a bare thread.
bool age_object_pools();

// The function that does so.
void set_pool_ageing(bool (*age_all)());

}  // namespace poolalloc::reclaim
