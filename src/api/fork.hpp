#pragma once

namespace poolalloc::api {

// Call once, as early as possible, and not from inside malloc.
void register_fork_handlers();

}  // namespace poolalloc::api
