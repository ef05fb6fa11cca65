// The families of memory cases, each in the file of its name.
#pragma once

#include "harness/harness.hpp"

namespace poolalloc::bench {

void offer_sparse_cases(Menu& menu);
void offer_footprints(Menu& menu);
void offer_forks(Menu& menu);

}  // namespace poolalloc::bench
