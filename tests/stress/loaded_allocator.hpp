// Tells a program that is not linked against poolalloc whether it runs on it.
#pragma once

#include <cstdlib>
#include <cstring>
#include <vector>

#include "poolalloc/poolalloc.h"

#pragma weak poolalloc_get_stats
#pragma weak poolalloc_stats_json

namespace poolalloc::stress {

// True if the library is present and a block from malloc shows in its statistics. Call it while no
// other thread frees.
inline bool malloc_is_poolalloc() {
  if (&poolalloc_get_stats == nullptr) return false;
  constexpr size_t kProbe = 1 << 20;
  // Blocks that the reclaimer is moving count as in use, so one look can be wrong.
  for (int attempt = 0; attempt < 20; ++attempt) {
    poolalloc_stats before{};
    poolalloc_stats after{};
    poolalloc_get_stats(&before, sizeof before);
    void* probe = malloc(kProbe);
    poolalloc_get_stats(&after, sizeof after);
    free(probe);
    if (after.in_use >= before.in_use + kProbe / 2) return true;
  }
  return false;
}

// The mode that the statistics name. Requires malloc_is_poolalloc().
inline const char* poolalloc_mode() {
  std::vector<char> json(4096 + poolalloc_stats_json(nullptr, 0));
  poolalloc_stats_json(json.data(), json.size());
  const char* key = strstr(json.data(), "\"mode\":");
  if (key == nullptr) return "unnamed";
  const char* value = key + strlen("\"mode\":");
  value += strspn(value, " \"");
  for (const char* mode : {"rseq", "thread-cache"}) {
    if (strncmp(value, mode, strlen(mode)) == 0) return mode;
  }
  return "unknown";
}

}  // namespace poolalloc::stress
