// Idle pages that must go back now, whatever their age. Paying needs no Role, so a reclaimer that
// is descheduled cannot let the heap grow past its limit.
#pragma once

#include "base/relaxed.hpp"
#include "reclaim/work.hpp"

namespace poolalloc::reclaim {

inline constinit Relaxed<size_t> owed_bytes;
inline bool has_debt() { return owed_bytes.get() != 0; }

// The heap has grown by `bytes`. As many idle pages are owed, but for the last `kept`.
void owe_for_growth(size_t bytes, size_t kept);

// All `idle` bytes of pages are owed but for `kept`, even if that breaks up huge pages.
void owe_urgently(size_t idle, size_t kept);

bool has_urgent_debt();

// What cannot be paid is forgiven, unless `more_coming`: caches are being emptied. A caller
// `beside_thread` leaves the splitting of huge pages to that, for as long as it keeps up.
// False if the work has run out first.
bool pay_debt(Work& work, bool more_coming = false, bool beside_thread = false);

}  // namespace poolalloc::reclaim
