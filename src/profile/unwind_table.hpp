// Reads the .eh_frame tables that compilers emit for C and C++ alike (DWARF 4, section 6.4, with
// the Linux Standard Base's changes), as far as a list of return addresses needs them.
#pragma once

#include <cstdint>

namespace poolalloc::profile {

// How to get a value of the caller's. Only the stack and frame pointers are followed, since
// compiled code describes its frames by no other register.
struct Rule {
  enum class Base : uint8_t { kUnchanged, kUnknown, kCfa, kStack, kFrame };

  Base base = Base::kUnchanged;
  bool load = false;  // the value is stored at base + offset, and is not that sum itself
  int64_t offset = 0;
};

struct FrameRules {
  Rule cfa;  // the canonical frame address: the stack pointer before the call
  Rule frame_pointer;
  Rule return_address;
  bool is_signal_frame = false;
};

// Finds the rules that hold at `pc`, given the .eh_frame_hdr of its object. Returns false if there
// are none or they use something that is not understood.
bool find_frame_rules(uintptr_t table, uintptr_t pc, FrameRules& rules);

}  // namespace poolalloc::profile
