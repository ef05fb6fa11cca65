// Asks hwloc what the machine looks like.
#pragma once

#include "topology/machine.hpp"

namespace poolalloc::topology {

// A machine to describe in place of the real one. `synthetic` wins if both are set.
struct Pretence {
  const char* synthetic = nullptr;
  const char* xml_file = nullptr;

  [[nodiscard]] bool any() const { return synthetic != nullptr || xml_file != nullptr; }
};

// Returns null, or why hwloc gave no answer. Calls malloc, needs a large stack, and disturbs errno
// and dlerror().
const char* add_hwloc_cpus(Machine& machine, Pretence pretence);

}  // namespace poolalloc::topology
