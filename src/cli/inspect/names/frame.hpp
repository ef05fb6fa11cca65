#pragma once

#include <string>

namespace poolalloc::cli {

// One function on a stack. Once it has left the child that found it, all its strings are safe to
// print.
struct Frame {
  std::string function;  // "libc.so.6+0x2724a" if it has no name
  std::string symbol;    // as the linker knows it; may be empty
  std::string file;      // may be empty
  int line = 0;
};

}  // namespace poolalloc::cli
