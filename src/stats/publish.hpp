// Keeps the record's snapshot fresh. An idle process runs none of our code, so the figures must be
// there before anybody asks. Call these with no Lock held.
#pragma once

namespace poolalloc::stats {

// Counts the heap now, unless another thread is doing so.
void publish();

// Counts it, and renews the allowance of publish_if_changed.
void publish_at_epoch();

// For a process without the reclaimer's thread, which may fall idle long before its next epoch.
// Counts if the heap or its idle part has changed by a sixteenth of the heap, and by at least
// kUncountedBytes, but only so many times in one epoch.
void publish_if_changed();

void reset_publishing_after_fork();

}  // namespace poolalloc::stats
