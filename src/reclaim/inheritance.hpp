// What the child of a fork does with the heap that it has inherited.
#pragma once

#include <cstddef>

namespace poolalloc::reclaim {

// Call before each fork.
void prepare_for_fork();

// Call in the child. It is `interrupted` if a signal handler forked in the middle of malloc.
void take_over_heap(bool interrupted);

// Whether this is such a child, and then whether it has made or freed enough to be more than a
// step on the way to exec.
bool is_forked();
bool has_heap_of_its_own();

// Thaws the heap once its pages are no longer shared, as in a daemon whose parent has left.
void consider_thawing();

}  // namespace poolalloc::reclaim
