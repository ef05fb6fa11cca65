// Heaps of which the program touches or keeps only a small part.
#pragma once

#include "harness/harness.hpp"

namespace poolalloc::bench {

void offer_sparse_cases(Menu& menu);

}  // namespace poolalloc::bench
