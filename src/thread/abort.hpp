#pragma once

namespace poolalloc::thread {

// abort() for a bare thread, on which a handler of the program's would crash. One of the program's
// own threads aborts in its place, so that a crash reporter still gets to run.
[[noreturn]] void abort_through_program();

}  // namespace poolalloc::thread
