// Stands in for poolalloc profile in a build without its libraries.
#ifdef POOLALLOC_MISSING
#include "cli/failure.hpp"
#include "cli/inspect/commands.hpp"

namespace poolalloc::cli {

int profile_command(std::span<char* const> /*words*/) {
  throw Failure(1, "this command was built without " POOLALLOC_MISSING
                   "; install the headers and build it again");
}

}  // namespace poolalloc::cli
#endif
