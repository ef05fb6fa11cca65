// Start-up, a new topology, and fork, as far as they concern this layer and those below.
#pragma once

#include "base/lock.hpp"

namespace poolalloc::cache {

// Call once, before anything else in this layer. With `intercept_allocations` or
// `intercept_frees`, those fast paths always miss, so that the caller's slow path sees every call.
void start(bool intercept_allocations, bool intercept_frees);

// Null if rseq is in use.
const char* no_rseq_reason();

// Call after topology::load. Other threads may be allocating.
void adopt_topology();

void for_each_lock(LockVisitor visit);

// In the child of a process that may have had other threads, with all locks still held.
void repair_after_fork();

// In every child. Unless the heap is little, it is frozen at the child's first call: blocks then
// come from new domains, and those freed to the old ones are not written to. A child that only runs
// another program pays nothing for that.
void note_fork();
void freeze_if_forked();

}  // namespace poolalloc::cache
