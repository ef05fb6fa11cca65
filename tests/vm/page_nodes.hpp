// Asks the kernel where memory lies.
#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <vector>

namespace poolalloc::vm {

inline void require(bool condition, const char* what) {
  if (condition) return;
  perror(what);
  _exit(1);
}

// The percentage of the addresses that lie on `node`. They must have been touched.
inline double share_on_node(const std::vector<void*>& addresses, unsigned node) {
  std::vector<int> nodes(addresses.size());
  require(syscall(SYS_move_pages, 0, nodes.size(), addresses.data(), nullptr, nodes.data(), 0) == 0,
          "move_pages");
  double matches = 0;
  for (const int found : nodes) matches += found == static_cast<int>(node) ? 1 : 0;
  return 100 * matches / static_cast<double>(nodes.size());
}

}  // namespace poolalloc::vm
