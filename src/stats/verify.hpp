// Checks the heap's structures against each other. Each function returns null, or what is wrong. No
// other thread may use the allocator meanwhile, and no epoch may run.
#pragma once

#include "heap/domain.hpp"

namespace poolalloc::stats {

const char* verify();

const char* verify(heap::PageHeap& pages);
const char* verify(heap::SpanSet& set, heap::Tag tag);

}  // namespace poolalloc::stats
