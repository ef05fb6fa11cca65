// The program or library that holds an address.
#pragma once

#include <cstdint>

namespace poolalloc::os {

struct CodeObject {
  bool found = false;
  uintptr_t table = 0;  // its .eh_frame_hdr, or 0
  const char* path = "";
};

// With glibc 2.35 and later this takes no lock. Otherwise it takes the loader's on its list.
CodeObject find_code_object(uintptr_t address);

}  // namespace poolalloc::os
