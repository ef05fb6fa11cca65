// Opens paths that somebody else may have laid traps on. Each name is opened from the folder before
// it, and a link is read and not followed, so nothing that is swapped meanwhile leads astray.
#pragma once

#include <string>

#include "cli/support/descriptor.hpp"

namespace poolalloc::cli {

// Both return an O_PATH descriptor, which has no effect on a FIFO or a device, or set errno.

// As if `root` were the root: neither ".." nor a link leaves it.
Descriptor find_beneath(int root, const std::string& path);

// As the kernel would, but a link that is neither root's nor ours gives ELOOP.
Descriptor find_by_trusted_links(const std::string& path);

}  // namespace poolalloc::cli
