#pragma once

#include "base/text.hpp"

namespace poolalloc::thread {

// For a bare thread, which lacks the program's stderr, and on which a handler of the program's
// would crash. One of the program's own threads reports and aborts in its place.
extern const Ending abort_through_program;

}  // namespace poolalloc::thread
